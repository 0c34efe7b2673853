import type { Authenticator } from "../../model/authenticator.js";
import { AuthError } from "../../model/errors.js";
import { checkOptions, parseTexts } from "../../options/parse.js";
import { overrideClaims } from "../claims.js";
import { type JwtProfile, profiledJwt } from "../jwt.js";
import type { JwtOptions } from "../jwt-options.js";

const SHARED = [
  "keys",
  "remoteKeys",
  "fetch",
  "dangerouslyAllowHttp",
  "claims",
  "require",
  "ceiling",
  "from",
  "clock",
  "clockTolerance",
  "dangerouslyAcceptExpiredTokens",
] as const;

/** The options of `jwt` that every preset takes. `claims` overrides part by part, and `require` only adds. */
export type PresetOptions = Pick<JwtOptions, (typeof SHARED)[number]>;

/** What a preset knows of its provider's tokens. */
export interface Preset extends JwtOptions {
  readonly profile: Omit<JwtProfile, "name">;
}

/** Builds a provider's authenticator. `describe` runs once the options are known to hold only `own` and shared ones. */
export function preset<Options extends PresetOptions>(
  name: string,
  options: Options,
  own: readonly (keyof Options)[],
  describe: () => Preset,
): Authenticator {
  checkOptions(name, options, [...own, ...SHARED]);
  const { profile, ...defaults } = describe();
  const given = SHARED.filter((option) => options[option] !== undefined).map((option) => [option, options[option]]);
  const { require = [] } = options;
  if (!Array.isArray(require)) throw new TypeError(`${name}: require must be a list of { claim, oneOf }`);
  return profiledJwt(
    {
      ...defaults,
      ...Object.fromEntries(given),
      claims: overrideClaims(name, defaults.claims, options.claims),
      require: [...require, ...(defaults.require ?? [])],
    },
    { name, ...profile },
    options,
  );
}

/** Reads an allowlist. An empty one is taken for a mistake: it could mean nobody or everybody. */
export function parseAllowlist(name: string, value: unknown): string[] {
  const items = parseTexts(name, value);
  if (items.length === 0) throw new TypeError(`${name} must list at least one`);
  return items;
}

/** Providers sign ID tokens with the same key and issuer, so the audience alone may not keep them out. */
export function assertAccessToken(isAccessToken: boolean): void {
  if (!isAccessToken) throw new AuthError("TOKEN_TYPE_MISMATCH", { cause: "it is not an access token" });
}
