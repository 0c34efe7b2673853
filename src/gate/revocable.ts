import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import { SERVICE_ISSUER } from "../model/actors.js";
import type { Caller } from "../model/caller.js";
import type { Reason } from "../model/errors.js";
import { revocationKey, STORE_KEY_LENGTH } from "../model/store.js";
import { credentialIdsOf } from "../model/verified-caller.js";

/** A credential, as the check for revocation sees it. */
export interface Revocable {
  readonly verified: Caller;
  /** What `packRevocationKeys` gave. */
  readonly revocationKeys: string;
  /** The version of the table that was last found clear. */
  clearAt: number;
}

/** The keys that a credential can be revoked under: its own, and then its signers'. One string takes the least memory. */
export function packRevocationKeys(caller: Caller): string {
  const { issuer, subject, actors } = caller.identity;
  const { tokenId, sessionId } = credentialIdsOf(caller) ?? {};
  const keys = [
    sessionId ? revocationKey("session", issuer, sessionId) : revocationKey("sessionless", issuer, subject),
  ];
  if (tokenId) keys.push(revocationKey("token", issuer, tokenId));
  keys.push(revocationKey("subject", issuer, subject));
  for (const service of actors) keys.push(revocationKey("subject", SERVICE_ISSUER, service));
  return keys.join("");
}

export function revocationKeysOf({ revocationKeys }: Revocable): string[] {
  const keys: string[] = [];
  for (let at = 0; at < revocationKeys.length; at += STORE_KEY_LENGTH)
    keys.push(revocationKeys.slice(at, at + STORE_KEY_LENGTH));
  return keys;
}

/** Why a revocation of one of those keys refuses the credential, unless that was issued after the cutoff. */
export function reasonForRevocation(credential: Revocable, key: string, cutoff: number): Reason | undefined {
  const { identity, claims } = credential.verified;
  const keys = revocationKeysOf(credential);
  // Revoking a service refuses what it signed for others. That reason does not sign the user out, who did nothing.
  const isSigner = keys.indexOf(key) >= keys.length - identity.actors.length;
  const issuedAt = isSigner ? Number(claims.iat) * 1000 : credentialIdsOf(credential.verified)?.issuedAt;
  if ((issuedAt || 0) > cutoff) return undefined;
  return isSigner ? "DELEGATION_REFUSED" : identity.kind === CallerKind.API_KEY ? "API_KEY_REVOKED" : "TOKEN_REVOKED";
}
