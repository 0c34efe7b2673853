import type { Authorization } from "../../gen/sallyport/v1/identity_pb.js";
import { checkOptions, parseFlag, parseTexts } from "../options/parse.js";
import { type AuthorizationInit, type Caller, type Claims, toAuthorization } from "./caller.js";

/**
 * The most of an authorization that is passed on or believed. Whatever it does not list is dropped. Names are compared
 * as the caller holds them: a role is not expanded into its parents or permissions.
 */
export interface AuthorizationLimit extends Pick<AuthorizationInit, "roles" | "permissions" | "scopes" | "masks"> {
  /** The names of selectors. */
  readonly selectors?: readonly string[];
  /** The access types of signed grants. */
  readonly grants?: readonly string[];
  /** Whether group grants are kept. */
  readonly groups?: boolean;
}

/** Cuts an authorization down to a limit. */
export type Limit = (held: Authorization) => Authorization;

const grantsPermission = (granter: string, permission: string) =>
  granter === permission ||
  ((granter === "*" || granter.endsWith(":*")) && permission.startsWith(granter.slice(0, -1)));

export function compileLimit(name: string, limit: AuthorizationLimit): Limit {
  checkOptions(name, limit, ["roles", "permissions", "scopes", "masks", "selectors", "grants", "groups"]);
  const [roles, permissions, scopes, selectors, grants] = (
    ["roles", "permissions", "scopes", "selectors", "grants"] as const
  ).map((part) => parseTexts(`${name}.${part}`, limit[part])) as [string[], string[], string[], string[], string[]];
  const { masks } = toAuthorization({ masks: limit.masks });
  const groups = parseFlag(`${name}.groups`, limit.groups);
  const covered = (candidates: string[], by: string[]) =>
    candidates.filter((permission) => by.some((granter) => grantsPermission(granter, permission)));
  return (held) =>
    toAuthorization({
      roles: held.roles.filter((role) => roles.includes(role)),
      // Either side may hold the wildcard, and the narrower of the two is what remains.
      permissions: [...covered(held.permissions, permissions), ...covered(permissions, held.permissions)],
      scopes: held.scopes.filter((scope) => scopes.includes(scope)),
      selectors: Object.fromEntries(Object.entries(held.selectors).filter(([key]) => selectors.includes(key))),
      masks: Object.fromEntries(Object.entries(masks).map(([key, mask]) => [key, mask & (held.masks[key] ?? 0n)])),
      grants: held.grants.filter(({ accessType }) => grants.includes(accessType)),
      groups: groups ? held.groups : [],
      groupAdmin: groups && held.groupAdmin,
    });
}

/**
 * Masks and groups are read from raw claims later, so the ceiling goes with them. It is both in and beside them, in case
 * an authenticator that wraps another rebuilds one of the two.
 */
const CEILING = Symbol("sallyport ceiling");

const ceilingOf = (holder: object) => (holder as { [CEILING]?: Limit })[CEILING];

/** Holds a credential to its issuer's ceiling: its authorization now, and whatever is read from its claims later. */
export function underCeiling<V extends { authorization?: AuthorizationInit; claims?: Claims }>(
  verified: V,
  ceiling: Limit | undefined,
): V {
  if (!ceiling) return verified;
  const claims = { ...verified.claims, [CEILING]: ceiling };
  return { ...verified, [CEILING]: ceiling, claims, authorization: ceiling(toAuthorization(verified.authorization)) };
}

/** The claims that a verified credential's caller gets. */
export function claimsOf(verified: { claims?: Claims }): Claims {
  const ceiling = ceilingOf(verified);
  return ceiling ? { ...verified.claims, [CEILING]: ceiling } : (verified.claims ?? {});
}

/** As much of what was read from a caller's raw claims as their issuer is trusted for. */
export function believed({ claims }: Caller, read: AuthorizationInit): Authorization {
  const held = toAuthorization(read);
  const ceiling = ceilingOf(claims);
  return ceiling?.(held) ?? held;
}
