// What a session says about its user, as the claims of its access tokens.
import { type ClaimMapping, compileClaims, LOGIN_TIME_CLAIM } from "../credentials/claims.js";
import { type Claims, toAuthorization, toIdentity } from "../model/caller.js";
import type { AuthError } from "../model/errors.js";
import { checkOptions, parseEntries } from "../options/parse.js";
import type { SessionClaims, SessionUser } from "./options.js";

/** What our access tokens hold beyond the claims that `jwt()` reads by default. */
export const SESSION_MAPPING: ClaimMapping = { selectors: "selectors", masks: "masks", tenants: "tenants" };

const REGISTERED = ["iss", "sub", "aud", "exp", "nbf", "iat", "jti", "sid", "fam", "act", "cnf", LOGIN_TIME_CLAIM];
const CLAIM_NAMES: Record<Exclude<keyof SessionClaims, "claims">, string> = {
  email: "email",
  emailVerified: "email_verified",
  displayName: "name",
  tenantId: "tenant_id",
  tenants: "tenants",
  roles: "roles",
  permissions: "permissions",
  scopes: "scope",
  selectors: "selectors",
  masks: "masks",
};
const FIELDS = ["subject", ...Object.keys(CLAIM_NAMES), "claims"] as (keyof SessionUser)[];
const readBack = compileClaims("createSessions", SESSION_MAPPING);

/** An access token's unregistered claims, as JSON. It throws a `TypeError` for any that a gate would refuse. */
export function claimsJson(user: SessionClaims): string {
  checkOptions("a session's user", user as SessionUser, FIELDS);
  const custom = parseEntries("claims", user.claims);
  const { masks, scopes } = toAuthorization(user);
  toIdentity({ ...user, subject: "-", issuer: "-" });
  if (scopes.some((scope) => scope.includes(" "))) throw new TypeError("scopes must not hold spaces");
  const encoded: Claims = {
    scopes: user.scopes?.join(" "),
    masks: user.masks && Object.fromEntries(Object.entries(masks).map(([resource, mask]) => [resource, `${mask}`])),
  };
  const given = Object.entries(CLAIM_NAMES)
    .map(([field, name]) => [name, encoded[field] ?? user[field as keyof SessionClaims]])
    .filter(([, value]) => value !== undefined);
  const json = JSON.stringify(Object.fromEntries([...custom, ...given]));
  const written = JSON.parse(json);
  const taken = REGISTERED.find((name) => Object.hasOwn(written, name));
  if (taken) throw new TypeError(`claims: "${taken}" is a registered claim, and cannot be set`);
  try {
    readBack({ ...written, sub: "-" }, "-");
  } catch (error) {
    throw new TypeError(`claims: ${(error as AuthError).cause}`);
  }
  return json;
}

/** Reads that JSON back. Given to `claimsJson`, the result says the same again. */
export function readClaimsJson(json: string): SessionClaims {
  const written = JSON.parse(json);
  const { identity, authorization } = readBack({ ...written, sub: "-" }, "-");
  const parts: Claims = { ...identity, ...authorization };
  const present = Object.entries(CLAIM_NAMES).filter(([, name]) => Object.hasOwn(written, name));
  const custom = Object.entries(written).filter(([name]) => !Object.values(CLAIM_NAMES).includes(name));
  return {
    ...Object.fromEntries(present.map(([field]) => [field, parts[field]])),
    ...(custom.length > 0 && { claims: Object.fromEntries(custom) }),
  };
}

export function tenantIn(claims: Claims): string | undefined {
  return typeof claims.tenant_id === "string" ? claims.tenant_id : undefined;
}
