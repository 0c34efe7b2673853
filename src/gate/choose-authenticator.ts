import type { Authenticator } from "../model/authenticator.js";
import { mismatch } from "../model/causes.js";
import { AuthError } from "../model/errors.js";

/** Of two sources with the same credential, one that knows it by its shape counts, and else one that takes any. */
export function fitness(authenticators: readonly Authenticator[], credential: string): number {
  if (authenticators.some((one) => recognizes(one, credential))) return 2;
  return authenticators.some((one) => !one.accepts) ? 1 : 0;
}

/** A throw is left for `chooseAuthenticator`, whose caller keeps the credential out of it. */
function recognizes(authenticator: Authenticator, credential: string): boolean {
  try {
    return authenticator.accepts?.(credential) ?? false;
  } catch {
    return true;
  }
}

/** The `iss` of what looks like a JWT, for the log. Nothing is verified here. */
function claimedIssuer(credential: string): unknown {
  try {
    return JSON.parse(Buffer.from(credential.split(".")[1] as string, "base64url").toString()).iss;
  } catch {
    return undefined;
  }
}

/** Picks the one authenticator that has the last word on a credential. */
export function chooseAuthenticator(authenticators: readonly Authenticator[], credential: string): Authenticator {
  if (credential === "") throw new AuthError("TOKEN_MALFORMED");
  // Two headers arrive joined by a comma and a space, and proxies disagree on which of them counts.
  if (credential.includes(", ")) throw new AuthError("CREDENTIAL_AMBIGUOUS");
  const chosen =
    authenticators.length === 1
      ? authenticators[0]
      : (authenticators.find((one) => one.accepts?.(credential)) ?? authenticators.find((one) => !one.accepts));
  if (chosen) return chosen;
  if (!/^ey[\w=-]+\.ey[\w=-]+\.[\w=-]*$/.test(credential)) throw new AuthError("TOKEN_MALFORMED");
  const names = authenticators.map(({ name }) => name);
  throw new AuthError("ISSUER_MISMATCH", { cause: mismatch('"iss"', claimedIssuer(credential), names) });
}
