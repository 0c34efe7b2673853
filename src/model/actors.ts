// The `act` claim of RFC 8693, section 4.1: who acts for the subject, with the nearest outermost.

import { isRecord } from "../options/parse.js";
import type { Caller } from "./caller.js";

/** The issuer in the identity of a service that calls as itself. */
export const SERVICE_ISSUER = "sallyport:services";

const MAX_CLAIMED_ACTORS = 16;

export function actClaim(actors: readonly string[]): object | undefined {
  return actors.reduceRight<object | undefined>((act, sub) => ({ sub, act }), undefined);
}

/**
 * Who acts for a user by the word of the user's own issuer, as in an impersonation. Nobody's key proves these names, so
 * they are for the audit trail and stay out of `identity.actors`. A service token carries them in `credential`.
 */
export function claimedActors({ identity, claims }: Caller): string[] {
  const source = identity.actors.length > 0 ? claims?.credential : claims;
  const names: string[] = [];
  for (let act = isRecord(source) && source.act; isRecord(act) && names.length < MAX_CLAIMED_ACTORS; act = act.act) {
    const name = act.sub ?? act.client_id;
    names.push(typeof name === "string" || typeof name === "number" ? `${name}` : "");
  }
  return names;
}
