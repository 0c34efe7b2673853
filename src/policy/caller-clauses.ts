// The clauses that look at the caller alone.
import type { ClauseCompiler } from "./clause.js";
import { grantersOf } from "./roles.js";

export const permissionsClause: ClauseCompiler = ({ permissions }, { roles }) => {
  if (permissions.length === 0) return undefined;
  const required = permissions.map(grantersOf);
  return {
    name: "permissions",
    reason: "PERMISSION_MISSING",
    test({ authorization }) {
      for (const granters of required) {
        if (!roles.hasPermission(authorization, granters)) return `the caller lacks the permission ${granters[0]}`;
      }
      return undefined;
    },
  };
};

export const anyPermissionClause: ClauseCompiler = ({ anyPermission }, { roles }) => {
  if (anyPermission.length === 0) return undefined;
  const granters = [...new Set(anyPermission.flatMap(grantersOf))];
  const why = `the caller has none of the permissions ${anyPermission.join(", ")}`;
  return {
    name: "anyPermission",
    reason: "PERMISSION_MISSING",
    test: ({ authorization }) => (roles.hasPermission(authorization, granters) ? undefined : why),
  };
};

export const anyRoleClause: ClauseCompiler = ({ anyRole }, { roles }) => {
  if (anyRole.length === 0) return undefined;
  const why = `the caller has none of the roles ${anyRole.join(", ")}`;
  return {
    name: "anyRole",
    reason: "ROLE_MISSING",
    test: ({ authorization }) => (anyRole.some((role) => roles.hasRole(authorization, role)) ? undefined : why),
  };
};

export const scopesClause: ClauseCompiler = ({ scopes }) => {
  if (scopes.length === 0) return undefined;
  return {
    name: "scopes",
    reason: "SCOPE_MISSING",
    test({ authorization }) {
      const missing = scopes.find((scope) => !authorization.scopes.includes(scope));
      return missing && `the credential lacks the scope ${missing}`;
    },
  };
};

export const grantClause: ClauseCompiler = ({ grant }, { grants }) => {
  if (grant === "") return undefined;
  if (grants !== "any" && !grants.has(grant))
    throw new TypeError(`no authenticator verifies grants of type "${grant}"`);
  const why = `the caller has no grant of type ${grant}`;
  return {
    name: "grant",
    reason: "GRANT_MISSING",
    test: ({ authorization }) => (authorization.grants.some((held) => held.accessType === grant) ? undefined : why),
  };
};

export const servicesClause: ClauseCompiler = ({ services }, context) => {
  if (services.length === 0) return undefined;
  const unknown = services.filter((service) => !context.services.has(service));
  if (unknown.length > 0) throw new TypeError(`trustedServices does not list ${unknown.join(", ")}`);
  const why = `the call does not come directly from ${services.join(" or ")}`;
  return {
    name: "services",
    reason: "SERVICE_NOT_ALLOWED",
    test: ({ identity }) => (services.includes(identity.actors[0] as string) ? undefined : why),
  };
};

export const issuersClause: ClauseCompiler = ({ issuers }) => {
  if (issuers.length === 0) return undefined;
  return {
    name: "issuers",
    reason: "ISSUER_NOT_ALLOWED",
    test: ({ identity: { issuer } }) =>
      issuers.includes(issuer) ? undefined : `the caller's issuer is ${issuer}, and not ${issuers.join(" or ")}`,
  };
};
