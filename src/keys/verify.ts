import { errors, type JWTPayload, jwtVerify, UnsecuredJWT } from "jose";
import { mismatch, quote, skew } from "../model/causes.js";
import { AuthError, type Reason } from "../model/errors.js";
import { isRecord } from "../options/parse.js";
import { joseKey, type Key } from "./key.js";
import type { KeySet } from "./key-set.js";

/** What a token must satisfy beyond its signature. `exp` is always required. */
export interface TokenChecks {
  /** Left out only where the caller compares the issuer itself. */
  readonly issuer: string | string[] | undefined;
  /** Left out only where the caller compares the audience itself, or the user waived it. */
  readonly audience: readonly string[] | undefined;
  /** The `typ` values allowed, as `tokenType` writes them. */
  readonly types: readonly string[];
  readonly algorithms: readonly string[];
  readonly now: () => number;
  readonly tolerance: number;
  readonly allowExpired?: boolean;
  /** Bounds a token by its `iat`, and then lets it do without an `exp`. */
  readonly maxAge?: number;
  /** The `signer` headers allowed, where one is required. */
  readonly signers?: readonly string[];
}

/** A token that passed, with the key that signed it. */
export interface VerifiedToken {
  readonly payload: JWTPayload & { exp: number };
  readonly key: Key;
}

/** The last instant that a `Date` holds, in seconds. */
const END_OF_TIME = 8.64e12;

/** As seconds this is the year 33658, and as milliseconds 2001. Such a token would never end. */
export function refuseMilliseconds(exp: unknown): void {
  if (typeof exp !== "number" || exp < 1e12) return;
  throw new AuthError("CLAIM_INVALID", { cause: '"exp" is in milliseconds; its issuer must write it in seconds' });
}

/** Decodes a JWT's header (0) or payload (1). Nothing is verified here. */
export function peek(token: string, part: 0 | 1): Record<string, unknown> | undefined {
  const first = token.indexOf(".");
  const second = token.indexOf(".", first + 1);
  if (second < 0 || token.includes(".", second + 1)) return undefined;
  try {
    const encoded = part === 0 ? token.slice(0, first) : token.slice(first + 1, second);
    const value = JSON.parse(Buffer.from(encoded, "base64url").toString());
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** A `typ` header in its short lower-case form (RFC 7515, section 4.1.9), or `""` if there is none. */
export function tokenType(typ: unknown): string {
  return typ === undefined ? "" : typeof typ === "string" ? typ.toLowerCase().replace(/^application\//, "") : "?";
}

/** Verifies a JWT against one issuer's keys. The header only narrows those keys: `jwk`, `jku` and `x5u` are ignored. */
export async function verifyToken(token: string, keySet: KeySet, checks: TokenChecks): Promise<VerifiedToken> {
  const header = peek(token, 0);
  const { alg, kid } = header ?? {};
  if (typeof alg !== "string" || (kid !== undefined && typeof kid !== "string")) throw new AuthError("TOKEN_MALFORMED");
  if (!checks.algorithms.includes(alg)) throw new AuthError("ALGORITHM_MISMATCH");
  if (!checks.types.includes(tokenType(header?.typ))) throw new AuthError("TOKEN_TYPE_MISMATCH");
  // The signature covers the header, and a stranger's token then costs no fetch.
  if (checks.signers?.includes(header?.signer as string) === false) {
    throw new AuthError("ISSUER_MISMATCH", { cause: mismatch('"signer"', header?.signer, checks.signers) });
  }

  let reason: Reason = "KEY_UNKNOWN";
  const tried: Key[] = [];
  let search: ReturnType<KeySet["search"]> | undefined;
  let found: IteratorResult<readonly Key[], AuthError | undefined> = { value: keySet.keysFor(kid) };
  for (; !found.done; found = await search.next()) {
    for (const key of found.value) {
      if (tried.includes(key) || (kid !== undefined && key.id !== undefined && key.id !== kid)) continue;
      tried.push(key);
      if (!key.algorithms.includes(alg)) {
        if (reason === "KEY_UNKNOWN") reason = "ALGORITHM_MISMATCH";
        continue;
      }
      const payload = await verifyWith(token, key, alg, checks);
      if (payload) return { payload, key };
      reason = "SIGNATURE_INVALID";
    }
    // Even where the id is known, since an issuer may have put a new key under it.
    search ??= keySet.search(kid);
  }
  const isKnown = kid !== undefined && tried.some((key) => key.id === kid);
  if (found.value && !isKnown) throw found.value;
  throw new AuthError(reason, {
    cause: reason === "KEY_UNKNOWN" ? `no usable key has the id ${quote(kid)}` : undefined,
  });
}

/** Checks the claims of a token that has no signature. Anyone can write one. */
export function readUnsignedToken(token: string, checks: TokenChecks): VerifiedToken["payload"] {
  const now = checks.now();
  try {
    return checkTimes(UnsecuredJWT.decode(token, claimOptions(checks, now)).payload, checks, now);
  } catch (error) {
    throw refusalFor(error, checks, now);
  }
}

/** Returns `undefined` if the signature is not this key's. */
async function verifyWith(token: string, key: Key, alg: string, checks: TokenChecks) {
  const now = checks.now();
  const prepared = joseKey(key, alg, "verify");
  try {
    const options = { algorithms: [alg], ...claimOptions(checks, now) };
    const { payload } = await jwtVerify(token, prepared instanceof Promise ? await prepared : prepared, options);
    return checkTimes(payload, checks, now);
  } catch (error) {
    if (error instanceof errors.JWSSignatureVerificationFailed) return undefined;
    throw refusalFor(error, checks, now);
  }
}

function claimOptions(checks: TokenChecks, now: number) {
  return {
    issuer: checks.issuer,
    audience: checks.audience as string[] | undefined,
    ...(checks.maxAge === undefined ? { requiredClaims: ["exp"] } : { maxTokenAge: checks.maxAge / 1000 }),
    currentDate: new Date(now),
    clockTolerance: checks.allowExpired ? END_OF_TIME : checks.tolerance / 1000,
  };
}

/** Refuses a credential whose claim, in seconds, is still to come. */
export function refuseFuture(claim: string, seconds: number, now: number, tolerance: number): void {
  if (seconds * 1000 <= now + tolerance) return;
  throw new AuthError("TOKEN_NOT_YET_VALID", { cause: skew(`"${claim}"`, seconds * 1000, now, tolerance) });
}

function checkTimes(payload: JWTPayload, { tolerance }: TokenChecks, now: number): VerifiedToken["payload"] {
  const { exp = 0, iat = 0, nbf = 0 } = payload;
  refuseMilliseconds(exp);
  if (!(Math.abs(exp) < END_OF_TIME)) throw new AuthError("CLAIM_INVALID", { cause: '"exp" is not a date' });
  refuseFuture("nbf", nbf, now, tolerance);
  // jose lets a future `iat` pass, and such a token would outlast a revocation of its subject.
  refuseFuture("iat", iat, now, tolerance);
  return payload as VerifiedToken["payload"];
}

/** jose's errors hold the payload, and some quote the header, so none is kept as a cause. */
function refusalFor(error: unknown, { issuer, audience = [], tolerance }: TokenChecks, now: number): AuthError {
  if (error instanceof AuthError) return error;
  if (!(error instanceof errors.JWTClaimValidationFailed || error instanceof errors.JWTExpired)) {
    return new AuthError(error instanceof errors.JOSEError ? "TOKEN_MALFORMED" : "CALLBACK_FAILED", {
      cause: (error as errors.JOSEError).code ?? (error as Error).message,
    });
  }
  const { claim, payload } = error;
  if (claim === "iss")
    return new AuthError("ISSUER_MISMATCH", { cause: mismatch('"iss"', payload.iss, [issuer].flat()) });
  if (claim === "aud") return new AuthError("AUDIENCE_MISMATCH", { cause: mismatch('"aud"', payload.aud, audience) });
  // Such an issuer's `nbf` fails first, and would hide the cause.
  if (claim === "nbf") refuseMilliseconds(payload.exp);
  if (error.reason !== "check_failed") return new AuthError("CLAIM_INVALID", { cause: error.message });
  const cause = skew(`"${claim}"`, Number(payload[claim]) * 1000, now, tolerance);
  return new AuthError(error instanceof errors.JWTExpired ? "TOKEN_EXPIRED" : "TOKEN_NOT_YET_VALID", { cause });
}
