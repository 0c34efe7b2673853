import type { Authenticator } from "../../model/authenticator.js";
import type { Claims } from "../../model/caller.js";
import { parseText } from "../../options/parse.js";
import { assertAccessToken, type PresetOptions, parseAllowlist, preset } from "./preset.js";

/** Options of `auth0`. */
export interface Auth0Options extends PresetOptions {
  /** The host that users sign in at, such as `example.eu.auth0.com`. */
  readonly domain: string;
  /** The API's identifier. */
  readonly audience: string | readonly string[];
  /** If given, `org_id` must be one of these. */
  readonly organizations?: readonly string[];
}

const clientOf = (claims: Claims) => claims.azp ?? claims.client_id;

/** Accepts Auth0 access tokens, in its own profile and in that of RFC 9068. */
export function auth0(options: Auth0Options): Authenticator {
  return preset("auth0", options, ["domain", "audience", "organizations"], () => {
    const { audience, organizations } = options;
    const host = /^(?:https:\/\/)?([a-z\d.-]+)\/?$/i.exec(parseText("auth0: domain", options.domain))?.[1];
    if (!host) throw new TypeError('auth0: domain must be a host name, such as "example.eu.auth0.com"');
    return {
      issuer: `https://${host.toLowerCase()}/`,
      audience,
      claims: { tenantId: "org_id", isService: (claims) => claims.sub === `${clientOf(claims)}@clients` },
      require:
        organizations === undefined
          ? []
          : [{ claim: "org_id", oneOf: parseAllowlist("auth0: organizations", organizations) }],
      profile: { check: (claims) => assertAccessToken(clientOf(claims) !== undefined && claims.nonce === undefined) },
    };
  });
}
