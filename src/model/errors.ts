/** The class of a refusal. It decides the gRPC code and the HTTP status. */
export type AuthCode = "unauthenticated" | "permission_denied" | "resource_exhausted" | "unavailable" | "internal";

/** Why a call was refused. `docs/reasons.md` gives the likely cause and the fix of each. */
export type Reason = keyof typeof REASONS;

// Messages are fixed text, so nothing that a client or a dependency wrote can reach a response through them.
const REASONS = {
  CREDENTIAL_MISSING: ["unauthenticated", "this call needs a credential"],
  CREDENTIAL_AMBIGUOUS: ["unauthenticated", "send one credential, not several"],
  CREDENTIAL_INVALID: ["unauthenticated", "the credential is not valid"],
  TOKEN_TOO_LARGE: ["unauthenticated", "the token is too large"],
  TOKEN_MALFORMED: ["unauthenticated", "the token is malformed"],
  TOKEN_TYPE_MISMATCH: ["unauthenticated", "this type of token is not accepted here"],
  TOKEN_EXPIRED: ["unauthenticated", "the token has expired"],
  TOKEN_NOT_YET_VALID: ["unauthenticated", "the token is not valid yet"],
  TOKEN_REVOKED: ["unauthenticated", "the token was revoked"],
  TOKEN_REUSED: ["unauthenticated", "the session ended because a refresh token was used twice"],
  TOKEN_INACTIVE: ["unauthenticated", "the issuer says that the token is not active"],
  SIGNATURE_INVALID: ["unauthenticated", "the token's signature is wrong"],
  ALGORITHM_MISMATCH: ["unauthenticated", "the token's algorithm does not fit the key"],
  KEY_UNKNOWN: ["unauthenticated", "the token's signing key is not known"],
  ISSUER_MISMATCH: ["unauthenticated", "the token's issuer is not trusted"],
  AUDIENCE_MISMATCH: ["unauthenticated", "the token is meant for another audience"],
  CLAIM_INVALID: ["unauthenticated", "a claim of the token is missing or not acceptable"],
  SESSION_EXPIRED: ["unauthenticated", "the session has reached its limit"],
  LOGIN_FAILED: ["unauthenticated", "the sign-in failed"],
  API_KEY_INVALID: ["unauthenticated", "the API key is not valid"],
  API_KEY_EXPIRED: ["unauthenticated", "the API key has expired"],
  API_KEY_REVOKED: ["unauthenticated", "the API key was revoked"],
  GRANT_INVALID: ["unauthenticated", "the grant is not valid"],
  GRANT_EXPIRED: ["unauthenticated", "the grant has expired"],
  GRANT_USED: ["unauthenticated", "the grant was already used"],
  CERTIFICATE_INVALID: ["unauthenticated", "the client certificate names no accepted identity"],
  DELEGATION_REFUSED: ["unauthenticated", "the calling service may not speak for this caller"],
  CHAIN_TOO_LONG: ["unauthenticated", "the call passed through too many services"],
  NO_RULE: ["permission_denied", "no rule allows this call"],
  PATH_AMBIGUOUS: ["permission_denied", "the path can be read in more than one way"],
  CSRF_REJECTED: ["permission_denied", "the request comes from an origin that is not trusted"],
  TENANT_DENIED: ["permission_denied", "the caller does not belong to that tenant"],
  PERMISSION_MISSING: ["permission_denied", "the caller lacks a permission"],
  ROLE_MISSING: ["permission_denied", "the caller lacks a role"],
  SCOPE_MISSING: ["permission_denied", "the credential lacks a scope"],
  FIELD_MISMATCH: ["permission_denied", "the request names something that is not the caller's"],
  MASK_MISSING: ["permission_denied", "the caller lacks a permission on the resource"],
  PERMIT_MISSING: ["permission_denied", "no permit allows the operation"],
  GROUP_MISSING: ["permission_denied", "the caller lacks a permission for a group"],
  GRANT_MISSING: ["permission_denied", "the caller lacks a grant"],
  ISSUER_NOT_ALLOWED: ["permission_denied", "only callers of certain issuers may make this call"],
  SERVICE_NOT_ALLOWED: ["permission_denied", "only certain services may make this call"],
  CHECK_FAILED: ["permission_denied", "a check refused the call"],
  PROVIDER_FAILED: ["permission_denied", "the caller's permissions could not be resolved"],
  RATE_LIMITED: ["resource_exhausted", "too many attempts"],
  KEYS_UNAVAILABLE: ["unavailable", "the issuer's keys cannot be reached"],
  ISSUER_UNAVAILABLE: ["unavailable", "the issuer cannot be reached"],
  STORE_UNAVAILABLE: ["unavailable", "the store cannot be reached"],
  REVOCATIONS_UNAVAILABLE: ["unavailable", "revocations are not up to date"],
  CALLBACK_TIMEOUT: ["unavailable", "the decision took too long"],
  CALLER_CHANGED: ["unavailable", "the caller has changed; call again"],
  RULE_CHANGED: ["unavailable", "the rule has changed; call again"],
  UPSTREAM_UNAVAILABLE: ["unavailable", "the service cannot be reached"],
  GATE_CLOSED: ["unavailable", "the server is shutting down"],
  ENRICHMENT_FAILED: ["internal", "the caller could not be looked up"],
  CALLBACK_FAILED: ["internal", "the decision failed"],
  DOWNSTREAM_REFUSED: ["internal", "a further service refused this one"],
  CALLER_MISSING: ["internal", "there is no caller to act for"],
} as const;

const HTTP_STATUS: Record<AuthCode, number> = {
  unauthenticated: 401,
  permission_denied: 403,
  resource_exhausted: 429,
  unavailable: 503,
  internal: 500,
};

/** A refusal. `code`, `reason` and `message` are safe to send to a client; `cause` is for the log alone. */
export class AuthError extends Error {
  override readonly name = "AuthError";
  readonly code: AuthCode;
  readonly reason: Reason;
  /** The HTTP status of `code`, where Express and Fastify look for it. */
  readonly status: number;
  /** Whole seconds until a retry may succeed. */
  readonly retryAfterSeconds: number | undefined;

  constructor(reason: Reason, options?: { cause?: unknown; retryAfterSeconds?: number }) {
    if (!Object.hasOwn(REASONS, reason)) throw new TypeError("AuthError: reason is not one of the known reasons");
    const [code, message] = REASONS[reason];
    super(message, options?.cause === undefined ? undefined : { cause: options.cause });
    this.code = code;
    this.reason = reason;
    this.status = HTTP_STATUS[code];
    this.retryAfterSeconds = options?.retryAfterSeconds;
  }
}

/** Keeps a deliberate refusal, and files anything else under `reason`. */
export function asAuthError(error: unknown, reason: Reason): AuthError {
  return error instanceof AuthError ? error : new AuthError(reason, { cause: error });
}

/** An error's chain of messages. Its other properties stay out of logs: drivers attach commands and payloads there. */
export function describeError(error: unknown): string {
  const messages: string[] = [];
  for (let link = error; link !== undefined && messages.length < 4; link = (link as Error | null)?.cause) {
    messages.push(link instanceof Error ? link.message : typeof link === "string" ? link : `a thrown ${typeof link}`);
  }
  return messages.join(": ");
}
