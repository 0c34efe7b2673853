import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import type { Verified } from "../model/authenticator.js";
import { type AuthorizationLimit, compileLimit, underCeiling } from "../model/authorization-limit.js";
import { type Claims, toMask } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { checkOptions, isRecord, parseEntries, toList } from "../options/parse.js";

/**
 * Finds a value among verified claims: by a top-level name, taken literally; by a path, as a list; as the first of
 * several that is present; as several lists joined; or by a function.
 */
export type ClaimSource =
  | string
  | readonly string[]
  | { readonly firstOf: readonly ClaimSource[] }
  | { readonly allOf: readonly ClaimSource[] }
  | ((claims: Claims) => unknown);

/** Says where each part of a caller is found. `null` switches a default off. */
export interface ClaimMapping {
  /** Default `sub`. */
  readonly subject?: ClaimSource;
  /** Default `email`. */
  readonly email?: ClaimSource | null;
  /** Default `email_verified`. Only `true` and `"true"` count. */
  readonly emailVerified?: ClaimSource | null;
  /** Default `name`. */
  readonly displayName?: ClaimSource | null;
  /** Default `tenant_id`. */
  readonly tenantId?: ClaimSource | null;
  /** Further tenants that the tenant header may select. */
  readonly tenants?: ClaimSource | null;
  /** Default `roles`: a list, or one name. */
  readonly roles?: ClaimSource | null;
  /** Default `permissions`: a list, or names separated by spaces. */
  readonly permissions?: ClaimSource | null;
  /** Default `scope`: a list, or names separated by spaces. */
  readonly scopes?: ClaimSource | null;
  /** An object of selectors. A function can assemble one from several claims. */
  readonly selectors?: ClaimSource | null;
  /** An object of masks by resource. */
  readonly masks?: ClaimSource | null;
  /** An object of strings. */
  readonly metadata?: ClaimSource | null;
  /** Default `jti`. */
  readonly tokenId?: ClaimSource | null;
  /** Default `sid`. */
  readonly sessionId?: ClaimSource | null;
  /** The time, in seconds, that a revocation of the subject is compared with. Default `iat`. */
  readonly issuedAt?: ClaimSource | null;
  /** Whether the caller is a workload. Default: `sub` equals `client_id` (RFC 9068, section 2.2). */
  readonly isService?: ClaimSource | null;
}

/** A claim must hold one of these values, or be a list that contains one. */
export interface RequiredClaim {
  readonly claim: ClaimSource;
  readonly oneOf: readonly (string | number | boolean)[];
}

/** In our own access tokens: when the session began, in milliseconds, which is finer than `iat` can tell. */
export const LOGIN_TIME_CLAIM = "sallyport_login_ms";

const DEFAULTS: Required<ClaimMapping> = {
  subject: "sub",
  email: "email",
  emailVerified: "email_verified",
  displayName: "name",
  tenantId: "tenant_id",
  tenants: null,
  roles: "roles",
  permissions: "permissions",
  scopes: "scope",
  selectors: null,
  masks: null,
  metadata: null,
  tokenId: "jti",
  sessionId: "sid",
  issuedAt: ({ [LOGIN_TIME_CLAIM]: ms, iat }) => (typeof ms === "number" ? ms / 1000 : iat),
  isService: (claims) => claims.client_id !== undefined && claims.sub === claims.client_id,
};

type Reader = (claims: Claims) => unknown;

const member = (value: unknown, name: string) =>
  isRecord(value) && Object.hasOwn(value, name) ? (value[name] ?? undefined) : undefined;

/** Compiles a claim. The reader gives `undefined` for one that is absent or `null`. */
export function claimReader(name: string, claim: ClaimSource | null): Reader {
  if (claim === null) return () => undefined;
  if (typeof claim === "function") return (claims) => claim(claims) ?? undefined;
  if (typeof claim === "string" && claim !== "") return (claims) => member(claims, claim);
  if (Array.isArray(claim) && claim.length > 0 && claim.every((step) => typeof step === "string")) {
    return (claims) => claim.reduce(member, claims);
  }
  const { firstOf, allOf } = (isRecord(claim) ? claim : {}) as { firstOf?: ClaimSource[]; allOf?: ClaimSource[] };
  const parts = firstOf ?? allOf;
  if (!Array.isArray(parts) || (firstOf && allOf)) {
    throw new TypeError(`${name} must be a claim name, a path as a list, { firstOf }, { allOf } or a function`);
  }
  const readers = parts.map((part) => claimReader(name, part));
  if (allOf) return (claims) => readers.flatMap((read) => read(claims) ?? []);
  return (claims) => readers.reduce<unknown>((found, read) => (found === "" ? undefined : found) ?? read(claims), "");
}

const invalid = (part: string) => new AuthError("CLAIM_INVALID", { cause: `the claim for ${part} is not acceptable` });

/** Ids often arrive as numbers. One past 2^53 has been rounded, and could be someone else's. */
function text(part: string, value: unknown): string | undefined {
  if (value === undefined || typeof value === "string") return value;
  if (Number.isSafeInteger(value)) return String(value);
  throw invalid(part);
}

function list(part: string, value: unknown, separator?: string): string[] | undefined {
  if (value === undefined) return undefined;
  const items = typeof value === "string" && separator ? value.split(separator) : toList(value);
  return items.map((item) => text(part, item) ?? "").filter((item) => item !== "");
}

function table<V>(part: string, value: unknown, read: (part: string, value: unknown) => V) {
  if (value === undefined) return undefined;
  try {
    const entries = parseEntries(part, value as Claims).filter(([, item]) => item !== undefined && item !== null);
    return Object.fromEntries(entries.map(([key, item]) => [key, read(part, item)])) as Record<string, NonNullable<V>>;
  } catch {
    throw invalid(part);
  }
}

/** Lays a user's mapping over other defaults. A part that is `undefined` keeps its default. */
export function overrideClaims(name: string, defaults: ClaimMapping = {}, given: ClaimMapping = {}): ClaimMapping {
  const parts = parseEntries(`${name}: claims`, given as Claims).filter(([, claim]) => claim !== undefined);
  return { ...defaults, ...Object.fromEntries(parts) };
}

/** Compiles a mapping, its requirements and the issuer's ceiling into a function from verified claims to a caller's parts. */
export function compileClaims(
  name: string,
  mapping: ClaimMapping = {},
  required: readonly RequiredClaim[] = [],
  ceiling?: AuthorizationLimit,
): (claims: Claims, issuer: string) => Verified {
  const parts = Object.keys(DEFAULTS) as (keyof ClaimMapping)[];
  checkOptions(`${name}: claims`, mapping, parts);
  const readerFor = (part: keyof ClaimMapping) =>
    claimReader(`${name}: claims.${part}`, mapping[part] === undefined ? DEFAULTS[part] : mapping[part]);
  const read = Object.fromEntries(parts.map((part) => [part, readerFor(part)])) as Record<keyof ClaimMapping, Reader>;

  if (!Array.isArray(required)) throw new TypeError(`${name}: require must be a list of { claim, oneOf }`);
  const requirements = required.map((requirement: RequiredClaim, index) => {
    const label = `${name}: require[${index}]`;
    checkOptions(label, requirement, ["claim", "oneOf"]);
    const { claim, oneOf } = requirement;
    const isScalar = (value: unknown) => ["string", "number", "boolean"].includes(typeof value);
    if (!Array.isArray(oneOf) || oneOf.length === 0 || !oneOf.every(isScalar)) {
      throw new TypeError(`${label}.oneOf must list at least one string, number or boolean`);
    }
    const part = typeof claim === "string" ? `"${claim}"` : `require[${index}]`;
    return { part, find: claimReader(`${label}.claim`, claim), allowed: new Set<unknown>(oneOf) };
  });

  const limit = ceiling === undefined ? undefined : compileLimit(`${name}: ceiling`, ceiling);

  return (claims, issuer) => {
    for (const { part, find, allowed } of requirements) {
      if (!toList(find(claims)).some((value) => allowed.has(value))) throw invalid(part);
    }
    const subject = text("subject", read.subject(claims));
    if (!subject) throw invalid("subject");
    const issuedAt = read.issuedAt(claims);
    if (issuedAt !== undefined && !Number.isFinite(issuedAt)) throw invalid("issuedAt");
    const emailVerified = read.emailVerified(claims);
    const verified: Verified = {
      identity: {
        subject,
        issuer,
        kind: read.isService(claims) === true ? CallerKind.SERVICE : CallerKind.USER,
        email: text("email", read.email(claims)),
        emailVerified: emailVerified === true || emailVerified === "true",
        displayName: text("displayName", read.displayName(claims)),
        tenantId: text("tenantId", read.tenantId(claims)),
        tenants: list("tenants", read.tenants(claims)),
        metadata: table("metadata", read.metadata(claims), text),
      },
      authorization: {
        roles: list("roles", read.roles(claims)),
        permissions: list("permissions", read.permissions(claims), " "),
        scopes: list("scopes", read.scopes(claims), " "),
        selectors: table("selectors", read.selectors(claims), text),
        masks: table("masks", read.masks(claims), toMask),
      },
      claims,
      tokenId: text("tokenId", read.tokenId(claims)),
      sessionId: text("sessionId", read.sessionId(claims)),
      issuedAt: issuedAt === undefined ? undefined : new Date(Math.round((issuedAt as number) * 1000)),
    };
    return underCeiling(verified, limit);
  };
}
