import { create, toJsonString } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { SessionRecordSchema } from "../../gen/sallyport/v1/session_record_pb.js";
import { randomToken } from "../keys/signer.js";
import { REVOCATION_MARGIN, revocationKey, type StoredSession, storeKey } from "../model/store.js";
import type { Audiences } from "./audience.js";
import type { SessionSettings } from "./options.js";
import { type Exchange, type Held, millisOf } from "./record.js";
import type { Issue } from "./tokens.js";

/** A login or a refresh. */
interface Step extends Held {
  readonly subject: string;
  readonly audiences: Audiences;
  readonly now: number;
  readonly exchange?: Omit<Exchange, "issued">;
}

/** How long a revocation must last to cover a session's access tokens. */
export const revocationTtlOf = ({ accessTtl }: SessionSettings): number => accessTtl + REVOCATION_MARGIN;

/** What the store is to hold, and what the tokens are to say, for a session's next step. */
export function nextStep(
  settings: SessionSettings,
  { subject, session, claims, sealedIdToken, audiences, now, exchange }: Step,
): { state: StoredSession; issue: Omit<Issue, "startedAt"> } {
  const { issuer, refreshTtl, maxLifetime, tolerance } = settings;
  const secret = randomToken() + audiences.suffix;
  const expiresAt = Math.min(now + refreshTtl, millisOf(session.createdAt) + maxLifetime);
  const times = { refreshedAt: timestampFromMs(now), expiresAt: timestampFromMs(expiresAt) };
  const record = create(SessionRecordSchema, {
    version: 1,
    session: { ...session, ...times },
    claimsJson: claims,
    sealedIdToken,
    lastExchange: exchange && { ...exchange, issued: storeKey("refresh", secret) },
  });
  const state: StoredSession = {
    key: revocationKey("session", issuer, session.id),
    subjectKey: revocationKey("subject", issuer, subject),
    token: storeKey("refresh", secret),
    record: toJsonString(SessionRecordSchema, record),
    ttl: expiresAt - now + tolerance,
    revocationTtl: revocationTtlOf(settings),
  };
  return {
    state,
    issue: { subject, id: session.id, secret, claims, audience: audiences.names, issuedAt: now, expiresAt },
  };
}
