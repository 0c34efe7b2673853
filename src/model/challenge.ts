// What a refusal tells an OAuth client beyond its reason: where to get a token, and with which scopes.
import { AuthError } from "./errors.js";

export interface Challenge {
  /** The URL of the resource's metadata (RFC 9728, section 5.1). */
  readonly metadataUrl: string;
  readonly scopes: readonly string[];
}

const challenges = new WeakMap<AuthError, Challenge>();

export function challengeOf(error: AuthError): Challenge | undefined {
  return challenges.get(error);
}

/** Adds to the challenge of a refusal that another token could mend. It makes a copy, since calls may share an error. */
export function withChallenge(
  error: AuthError,
  resource: Pick<Challenge, "metadataUrl"> | undefined,
  scopes: readonly string[] = [],
): AuthError {
  if (!resource || (error.code !== "unauthenticated" && error.reason !== "SCOPE_MISSING")) return error;
  const copy = new AuthError(error.reason, error);
  const all = new Set([...scopes, ...(challenges.get(error)?.scopes ?? [])]);
  challenges.set(copy, { metadataUrl: resource.metadataUrl, scopes: [...all] });
  return copy;
}
