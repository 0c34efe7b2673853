import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import { SERVICE_ISSUER } from "../model/actors.js";
import { type Caller, credentialIdsOf } from "../model/caller.js";
import type { Reason } from "../model/errors.js";
import { revocationKey } from "../model/store.js";

/** The keys that a credential can be revoked under, and how the last look at them went. */
export interface Revocable {
  readonly keys: readonly { readonly key: string; readonly issuedAt: number; readonly reason: Reason }[];
  /** The version of the table that was last found clear. */
  clearAt: number;
}

export function revocableOf(caller: Caller): Revocable {
  const { issuer, subject, kind, actors } = caller.identity;
  const { tokenId, sessionId, issuedAt } = credentialIdsOf(caller) ?? {};
  const reason: Reason = kind === CallerKind.API_KEY ? "API_KEY_REVOKED" : "TOKEN_REVOKED";
  const keys: string[] = [];
  if (sessionId) keys.push(revocationKey("session", issuer, sessionId));
  if (tokenId) keys.push(revocationKey("token", issuer, tokenId));
  keys.push(revocationKey("subject", issuer, subject));
  const own = keys.map((key) => ({ key, issuedAt: issuedAt?.getTime() || 0, reason }));
  // Revoking a service refuses what it signed for others. That reason does not sign the user out, who did nothing.
  const signers = actors.map((service) => ({
    key: revocationKey("subject", SERVICE_ISSUER, service),
    issuedAt: Number(caller.claims.iat) * 1000 || 0,
    reason: "DELEGATION_REFUSED" as const,
  }));
  return { keys: signers.length === 0 ? own : [...own, ...signers], clearAt: -1 };
}
