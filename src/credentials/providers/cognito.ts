import type { Authenticator } from "../../model/authenticator.js";
import { mismatch } from "../../model/causes.js";
import { AuthError } from "../../model/errors.js";
import { parseText, parseTexts, toList } from "../../options/parse.js";
import { assertAccessToken, type PresetOptions, parseAllowlist, preset } from "./preset.js";

/** Options of `cognito`. */
export interface CognitoOptions extends PresetOptions {
  /** The user pool's issuer, such as `https://cognito-idp.eu-west-1.amazonaws.com/eu-west-1_EXAMPLE`. */
  readonly issuer: string;
  /** The app clients whose tokens are accepted. */
  readonly clientId: string | readonly string[];
  /** This service's resource identifier. A token that is bound to any other resource is refused. */
  readonly audience?: string | readonly string[];
}

/** Accepts the access tokens of an Amazon Cognito user pool. */
export function cognito(options: CognitoOptions): Authenticator {
  return preset("cognito", options, ["issuer", "clientId", "audience"], () => {
    const issuer = parseText("cognito: issuer", options.issuer);
    if (!/^https?:\/\/[^/]+\/[^/]+$/.test(issuer)) {
      throw new TypeError("cognito: issuer must be a URL that ends in the user pool's id");
    }
    const resources: unknown[] = parseTexts("cognito: audience", toList(options.audience));
    return {
      issuer,
      audience: parseAllowlist("cognito: clientId", toList(options.clientId)),
      keys: `${issuer}/.well-known/jwks.json`,
      algorithms: ["RS256"],
      claims: { roles: "cognito:groups", sessionId: "origin_jti" },
      profile: {
        // An ID token names its client in `aud`. It gets this far to be refused for what it is.
        audienceOf: (claims) => (claims.token_use === "id" ? claims.aud : claims.client_id),
        check({ token_use: use, aud, client_id: client }) {
          assertAccessToken(use === "access");
          // An `aud` that only repeats the app client binds the token to no resource.
          const bound = toList(aud).filter((named) => named !== client);
          const isUnbound = aud === undefined || (bound.length === 0 && toList(aud).length > 0);
          if (!isUnbound && !bound.some((resource) => resources.includes(resource))) {
            const cause = `the token is bound to another resource: ${mismatch('"aud"', aud, [...resources, client])}`;
            throw new AuthError("AUDIENCE_MISMATCH", { cause });
          }
        },
      },
    };
  });
}
