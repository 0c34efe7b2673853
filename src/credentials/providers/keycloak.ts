import type { Authenticator } from "../../model/authenticator.js";
import { parseText } from "../../options/parse.js";
import { assertAccessToken, type PresetOptions, preset } from "./preset.js";

/** Options of `keycloak`. */
export interface KeycloakOptions extends PresetOptions {
  /** The realm's public URL, such as `https://sso.example.com/realms/shop`. */
  readonly issuer: string;
  /** The realm's other URLs, where tokens name the one that they were asked for under. */
  readonly issuerAliases?: readonly string[];
  /** The client that stands for this service. Roles held in any other client are ignored. */
  readonly clientId: string;
  /** Default: `clientId`. */
  readonly audience?: string | readonly string[];
}

/** Accepts a Keycloak realm's access tokens, with the roles of the realm and of one client. */
export function keycloak(options: KeycloakOptions): Authenticator {
  return preset("keycloak", options, ["issuer", "issuerAliases", "clientId", "audience"], () => {
    const clientId = parseText("keycloak: clientId", options.clientId);
    const realmRoles = ["realm_access", "roles"];
    return {
      issuer: options.issuer,
      issuerAliases: options.issuerAliases,
      audience: options.audience ?? clientId,
      claims: {
        roles: { allOf: [realmRoles, ["resource_access", clientId, "roles"]] },
        // A person can choose such a user name, and a mapper can add `client_id`, so neither is enough alone.
        isService: ({ client_id: client, preferred_username: user }) =>
          typeof client === "string" && user === `service-account-${client.toLowerCase()}`,
      },
      profile: { check: (claims) => assertAccessToken(claims.typ === "Bearer") },
    };
  });
}
