// The keys `authenticators` and `login`.
import { requirePeers } from "../../cli/peers.js";
import { compileClaims } from "../../credentials/claims.js";
import * as credentials from "../../credentials/index.js";
import { createApiKeys } from "../../directory/api-keys.js";
import type { Gate } from "../../gate/gate.js";
import type { Authenticator } from "../../model/authenticator.js";
import type { Store } from "../../model/store.js";
import type { OidcLoginOptions } from "../../oidc/options.js";
import { toList } from "../../options/parse.js";
import { trustedServices } from "../../propagation/trusted-services.js";
import type { Sessions } from "../../sessions/sessions.js";
import type { Middleware } from "../../transports/http/middleware.js";
import type { ConfigurationFile, Section } from "./file.js";

export function authenticatorsIn(file: ConfigurationFile, store: Store): Authenticator[] {
  const makers: Section = {
    ...credentials,
    trustedServices,
    apiKeys(options: Section) {
      if (!file.value.store) throw new TypeError("it needs the key store, since no API key can be made in memory");
      return createApiKeys({ ...options, store }).authenticator;
    },
    signedGrants: ({ singleUse, keyRing, ...options }: Section) =>
      credentials.signedGrants({ ...options, keyRing, singleUse: singleUse ? { store } : undefined }),
  };
  return toList<Section>(file.value.authenticators).map((item, index) => {
    const [[kind, options]] = Object.entries(item) as [[string, Section]];
    return file.at(["authenticators", index, kind], () => makers[kind](options));
  });
}

/** `user`, from a mapping such as an authenticator has. */
function userBy({ claims, require, ceiling, roles = [], subjectPrefix = "" }: Section): OidcLoginOptions["user"] {
  const read = compileClaims("user", claims, require, ceiling);
  return (verified) => {
    const { identity, authorization = {} } = read(verified, verified.iss);
    const { email, emailVerified, displayName, tenantId, tenants } = identity;
    const { permissions, scopes, selectors, masks } = authorization;
    const who = { subject: subjectPrefix + identity.subject, email, emailVerified, displayName, tenantId, tenants };
    return { ...who, permissions, scopes, selectors, masks, roles: [...roles, ...(authorization.roles ?? [])] };
  };
}

export async function loginsIn(
  file: ConfigurationFile,
  gate: Gate,
  sessions: Sessions | undefined,
): Promise<Middleware[]> {
  const logins = toList<Section>(file.value.login);
  if (logins.length === 0) return [];
  file.at(["login"], () => requirePeers("login", "openid-client"));
  const { oidcLogin } = await import("../../oidc/login.js");
  const isOneOfSeveral = logins.filter(({ baseUrl }) => baseUrl).length > 1;
  return logins.map(({ user, ...options }, index) =>
    file.at(["login", index], () => {
      if (!user && !options.baseUrl) return oidcLogin(gate, options as OidcLoginOptions);
      if (!sessions) throw new TypeError("a sign-in needs the key sessions, with cookies");
      if (!user) throw new TypeError("user is required; {} admits everyone whom the provider knows");
      if (isOneOfSeveral && user.subjectPrefix === undefined) {
        throw new TypeError(
          'user needs a subjectPrefix, since two providers can have the same sub; "" shares subjects',
        );
      }
      return oidcLogin(gate, { ...(options as OidcLoginOptions), sessions, user: userBy(user) });
    }),
  );
}
