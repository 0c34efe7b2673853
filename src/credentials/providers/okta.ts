import type { Authenticator } from "../../model/authenticator.js";
import { parseText } from "../../options/parse.js";
import { assertAccessToken, type PresetOptions, preset } from "./preset.js";

/** Options of `okta`. */
export interface OktaOptions extends PresetOptions {
  /** A custom authorization server, such as `https://example.okta.com/oauth2/default`. */
  readonly issuer: string;
  /** The audience that the server is set up with, such as `api://default`. */
  readonly audience: string | readonly string[];
}

/** Accepts the access tokens of an Okta custom authorization server. */
export function okta(options: OktaOptions): Authenticator {
  return preset("okta", options, ["issuer", "audience"], () => {
    const { issuer, audience } = options;
    if (!/\/oauth2\/[^/]+$/.test(parseText("okta: issuer", issuer))) {
      throw new TypeError("okta: issuer must end in /oauth2/<server id>; the org server's tokens are for Okta alone");
    }
    return {
      issuer,
      audience,
      algorithms: ["RS256"],
      claims: {
        // A user's `sub` is the login name, which can change hands.
        subject: { firstOf: ["uid", "sub"] },
        roles: "groups",
        scopes: "scp",
        isService: (claims) => claims.uid === undefined,
      },
      profile: { check: (claims) => assertAccessToken(claims.cid !== undefined) },
    };
  });
}
