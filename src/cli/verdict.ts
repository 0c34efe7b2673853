import { jwt } from "../credentials/jwt.js";
import { createGate } from "../gate/gate.js";
import type { KeyInput } from "../keys/parse.js";
import type { Claims } from "../model/caller.js";
import { AuthError, describeError, type Reason } from "../model/errors.js";

/** A token and what it says. Nothing in it is verified. */
export interface Decoded {
  readonly token: string;
  readonly header: Claims;
  readonly claims: Claims;
}

/** What the user asked a token to be checked against. */
export interface Trust {
  readonly keys: readonly (KeyInput | URL)[];
  readonly issuer: string | undefined;
  readonly audience: readonly string[];
  readonly allowHttp: boolean;
}

/** What a gate made of a token. */
export interface Verdict {
  readonly outcome: "accepted" | "refused" | "undecided";
  readonly reason?: Reason;
  readonly why?: string;
  /** What a real gate checks too. */
  readonly unchecked: readonly string[];
}

const SILENT = { debug() {}, info() {}, warn() {}, error() {} };

const quote = (value: unknown) => JSON.stringify(value) ?? "missing";

/** A time claim as a date. */
export function timeOf(seconds: unknown): string {
  const date = new Date(typeof seconds === "number" ? seconds * 1000 : Number.NaN);
  return Number.isNaN(date.getTime()) ? "not a time" : date.toISOString().replace(".000", "");
}

/** The part of the token that a refusal is about. */
function evidence(reason: Reason, { token, header, claims }: Decoded, trust: Trust): string | undefined {
  const now = `it is now ${timeOf(Math.floor(Date.now() / 1000))}`;
  const start = Math.max(...[claims.nbf, claims.iat].filter((time) => typeof time === "number"));
  const details: Partial<Record<Reason, string>> = {
    TOKEN_EXPIRED: `exp is ${timeOf(claims.exp)}, and ${now}`,
    TOKEN_NOT_YET_VALID: `it starts at ${timeOf(start)}, and ${now}`,
    ISSUER_MISMATCH: `iss is ${quote(claims.iss)}${trust.issuer ? `, not ${quote(trust.issuer)}` : ""}`,
    AUDIENCE_MISMATCH: `aud is ${quote(claims.aud)}, not ${trust.audience.map(quote).join(" or ")}`,
    ALGORITHM_MISMATCH: `alg is ${quote(header.alg)}`,
    KEY_UNKNOWN: `kid is ${quote(header.kid)}`,
    TOKEN_TYPE_MISMATCH: `typ is ${quote(header.typ)}, which is not that of an access token`,
    TOKEN_TOO_LARGE: `it has ${token.length} bytes, which is over a gate's default maxTokenBytes`,
    SIGNATURE_INVALID: "another key signed it, or it was changed afterwards",
  };
  return details[reason];
}

/** Puts a token through a real gate with default settings. Keys never come from an address that the token names. */
export async function judge(decoded: Decoded, trust: Trust): Promise<Verdict> {
  const { keys, audience } = trust;
  const { iss } = decoded.claims;
  const authenticator = jwt({
    issuer: trust.issuer ?? (typeof iss === "string" && iss !== "" ? iss : "any issuer"),
    keys: keys.length > 0 ? keys : undefined,
    dangerouslyAllowHttp: trust.allowHttp,
    ...(audience.length > 0 ? { audience } : { dangerouslyAcceptAnyAudience: true }),
  });
  const unchecked = [...(trust.issuer ? [] : ["issuer"]), ...(audience.length > 0 ? [] : ["audience"]), "revocation"];
  const gate = createGate({ authenticators: [authenticator], logger: SILENT });
  try {
    await gate.authenticate(new Headers({ authorization: `Bearer ${decoded.token}` }));
    return { outcome: "accepted", unchecked };
  } catch (error) {
    if (!(error instanceof AuthError) || error.code === "internal") throw error;
    const { code, reason, message } = error;
    const detail = evidence(reason, decoded, trust);
    const why = detail ? `${message}: ${detail}` : describeError(error);
    return { outcome: code === "unavailable" ? "undecided" : "refused", reason, why, unchecked };
  } finally {
    await gate.close();
  }
}
