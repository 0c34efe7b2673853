// `POST /auth/backchannel-logout`, of OpenID Connect Back-Channel Logout 1.0.
import type { Claims } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { REVOCATION_MARGIN, storeKey } from "../model/store.js";
import { REASON_HEADER } from "../model/wire.js";
import { isRecord } from "../options/parse.js";
import { revokeSubject } from "../stores/revocation-order.js";
import { type Answer, jsonAnswer, refusalAnswer } from "../transports/http/answer.js";
import { readBytes } from "../transports/http/read-body.js";
import type { NodeRequest } from "../transports/node-request.js";
import { endLinked, namesOfLogout, revocationKeyOf } from "./names.js";
import type { Site } from "./site.js";
import { reportFailure, type Visit } from "./visit.js";

const EVENT = "http://schemas.openid.net/event/backchannel-logout";
/** Some providers leave out the first type, or `exp`. The event tells such a token from any other. */
const TYPES = ["logout+jwt", "jwt", ""];
const MAX_AGE = 86_400_000;
const MAX_BODY_BYTES = 64 * 1024;
const COLLECTION = "used-logout-tokens";

async function readToken(request: NodeRequest & { body?: unknown }): Promise<string> {
  // A framework's body parser may have come first.
  const body = request.readableEnded
    ? request.body
    : await readBytes(request, MAX_BODY_BYTES).catch(({ status }) => {
        throw new AuthError(status === 413 ? "TOKEN_TOO_LARGE" : "TOKEN_MALFORMED");
      });
  const isRaw = typeof body === "string" || Buffer.isBuffer(body);
  const tokens = isRaw ? new URLSearchParams(body.toString()).getAll("logout_token") : [Object(body).logout_token];
  if (tokens.length === 1 && typeof tokens[0] === "string") return tokens[0];
  throw new AuthError("CREDENTIAL_MISSING", { cause: "the form must have one logout_token" });
}

/** Section 2.6. */
function assertLogout(claims: Claims): void {
  const invalid = (cause: string) => new AuthError("CLAIM_INVALID", { cause });
  if (!isRecord(claims.events) || !isRecord(claims.events[EVENT])) throw invalid("it has no logout event");
  if (claims.nonce !== undefined) throw invalid('it has a "nonce", as an ID token does');
  if (namesOfLogout(claims).length === 0) throw invalid('it has neither "sid" nor "sub"');
}

async function signOut(site: Site | undefined, visit: Visit, claims: Claims): Promise<void> {
  const { issuer, keepFor } = visit.provider.settings;
  const { store } = visit.core.settings;
  const names = namesOfLogout(claims);
  // By the provider's own clock, as its access tokens' `iat` is. That whole second is included.
  const cutoff = Math.floor(claims.iat as number) * 1000 + 999;
  for (const name of names) {
    const revocation = { key: revocationKeyOf(visit, name), ttl: keepFor + REVOCATION_MARGIN };
    await revokeSubject(store, name[0] === "session" ? revocation : { ...revocation, cutoff });
  }
  const [kind, id] = names[0] ?? [];
  visit.core.reporter.record({
    type: "revocation",
    outcome: "success",
    who: { issuer, subject: names.find(([one]) => one !== "session")?.[1] },
    call: visit.call,
    details: { provider: issuer, [kind === "session" ? "sessionId" : "subject"]: id as string },
  });
  if (site) for (const name of names) await endLinked(site, visit, name);
}

export async function backChannelLogout(site: Site | undefined, visit: Visit, request: NodeRequest): Promise<Answer> {
  const { records } = visit.core.settings.store;
  try {
    const token = await readToken(request);
    const claims = await visit.provider.verify(token, TYPES, MAX_AGE);
    assertLogout(claims);
    // A replay would end the sessions begun since. It is noted last, so that a provider can try again after a failure.
    const id = storeKey(site?.families.settings.issuer ?? "", token.slice(0, token.lastIndexOf(".")));
    if ((await records.get(COLLECTION, id)) === undefined) {
      await signOut(site, visit, claims);
      await records.swap(COLLECTION, id, undefined, { value: '{"version":1}', ttl: MAX_AGE + REVOCATION_MARGIN });
    }
    return { status: 200, headers: {}, body: "" };
  } catch (failure) {
    const error = reportFailure(visit, "logout", failure);
    if (error.status >= 500) return refusalAnswer(error, false);
    return jsonAnswer(
      400,
      { error: "invalid_request", error_description: error.message },
      { [REASON_HEADER]: error.reason },
    );
  }
}
