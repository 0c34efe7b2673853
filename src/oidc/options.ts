import { parseTolerance } from "../credentials/jwt-options.js";
import { discoveryUrl, type Fetch } from "../keys/fetch-json.js";
import { KEY_OPTIONS, type KeyOptions } from "../keys/key-set.js";
import type { Claims } from "../model/caller.js";
import type { Deadline } from "../model/deadline.js";
import {
  checkOptions,
  type Duration,
  parseDuration,
  parseEntries,
  parseFlag,
  parseFunction,
  parseText,
  parseTexts,
  parseTimeout,
} from "../options/parse.js";
import type { SessionUser } from "../sessions/options.js";
import type { Sessions } from "../sessions/sessions.js";

/** Options of `oidcLogin`. Without `sessions`, `baseUrl` and `user`, it serves back-channel logout alone. */
export interface OidcLoginOptions extends KeyOptions {
  /** In cookie mode. The gate must have `sessions.authenticator`. */
  readonly sessions?: Sessions;
  /** The provider, exactly as its discovery document names it. */
  readonly issuer: string;
  readonly clientId: string;
  /** Leave it out for a public client. */
  readonly clientSecret?: string;
  /** How the secret is sent. Default: `"client_secret_post"` if the provider lists it, and else the other. */
  readonly authMethod?: "client_secret_basic" | "client_secret_post";
  /** This service's origin as browsers see it, such as `https://shop.example.com`. */
  readonly baseUrl?: string;
  /**
   * Gives the user of a verified ID token; `undefined` refuses. `accessToken` is the provider's, for asking it more. It is
   * not kept.
   */
  readonly user?: (
    claims: Claims & { readonly iss: string; readonly sub: string },
    context: Deadline & { readonly accessToken: string },
  ) => SessionUser | undefined | Promise<SessionUser | undefined>;
  /** What the routes are under. Each provider needs its own. Default `"/auth"`. */
  readonly path?: string;
  /** Default `["openid", "profile", "email"]`. `openid` is always asked for. */
  readonly scopes?: readonly string[];
  /** Further parameters of the authorization request, such as `prompt`. */
  readonly parameters?: Readonly<Record<string, string>>;
  /** Where a page load without a session is sent, with `return_to`. Default: the provider. `false` leaves it a 401. */
  readonly signInPage?: string | false;
  /** Where a logout ends. Default `"/"`. */
  readonly signedOutPage?: string;
  /** How long a back-channel logout refuses the provider's own access tokens. Default `"30d"`. */
  readonly keepFor?: Duration;
  /** For each request to the provider. Default `"10s"`. */
  readonly timeout?: Duration;
  /** Default `"5s"`, at most `"5m"`. */
  readonly clockTolerance?: Duration;
}

/** The options that are about the provider, checked. Times are in milliseconds. */
export interface ProviderSettings {
  readonly issuer: string;
  readonly discovery: URL;
  readonly clientId: string;
  readonly clientSecret: string | undefined;
  readonly authMethod: OidcLoginOptions["authMethod"];
  readonly path: string;
  /** Of every authorization request, with `scope`. */
  readonly parameters: Readonly<Record<string, string>>;
  readonly keepFor: number;
  readonly timeout: number;
  readonly tolerance: number;
  readonly allowHttp: boolean;
  readonly fetch: Fetch;
}

/** The options that mean nothing without `sessions`. */
const FOR_SIGN_IN = ["baseUrl", "user", "scopes", "parameters", "signInPage", "signedOutPage"] as const;

const OPTIONS: (keyof OidcLoginOptions)[] = [
  "sessions",
  "issuer",
  "clientId",
  "clientSecret",
  "authMethod",
  "path",
  ...FOR_SIGN_IN,
  "keepFor",
  "timeout",
  "clockTolerance",
  ...KEY_OPTIONS,
];

/** Setting one of these would switch a check of the flow off, or change the flow. */
const OWN_PARAMETER =
  /^(client_id|code_challenge.*|nonce|redirect_uri|request(_uri)?|response_(mode|type)|scope|state)$/;

export const named = (option: string): string => `oidcLogin: ${option}`;

function parseParameters({ scopes = ["profile", "email"], parameters }: OidcLoginOptions): Record<string, string> {
  const entries = parseEntries(named("parameters"), parameters);
  for (const [name, value] of entries) {
    if (OWN_PARAMETER.test(name)) throw new TypeError(named(`parameters.${name} is set by oidcLogin itself`));
    parseText(named(`parameters.${name}`), value);
    if (name === "max_age" && !/^\d{1,9}$/.test(value))
      throw new TypeError(named("parameters.max_age must be seconds"));
  }
  const scope = [...new Set(["openid", ...parseTexts(named("scopes"), scopes)])].join(" ");
  return { ...Object.fromEntries(entries), scope };
}

export function parseProviderSettings(options: OidcLoginOptions): ProviderSettings {
  checkOptions("oidcLogin", options, OPTIONS);
  const { clientSecret, authMethod, path = "/auth" } = options;
  // A `sessions` that is there but undefined has failed to load.
  const stray = "sessions" in options ? undefined : FOR_SIGN_IN.find((option) => option in options);
  if (stray) throw new TypeError(named(`${stray} needs sessions`));
  if (authMethod !== undefined && !(clientSecret && /^client_secret_(basic|post)$/.test(authMethod))) {
    throw new TypeError(named('authMethod must be "client_secret_basic" or "client_secret_post", with a clientSecret'));
  }
  if (!/^(\/[\w-][\w.~-]*)+$/.test(parseText(named("path"), path))) {
    throw new TypeError(named('path must look like "/auth" or "/auth/staff"'));
  }
  const issuer = parseText(named("issuer"), options.issuer);
  const allowHttp = parseFlag(named("dangerouslyAllowHttp"), options.dangerouslyAllowHttp);
  return {
    issuer,
    path,
    authMethod,
    allowHttp,
    discovery: discoveryUrl(named("issuer"), issuer, allowHttp),
    clientId: parseText(named("clientId"), options.clientId),
    clientSecret: clientSecret === undefined ? undefined : parseText(named("clientSecret"), clientSecret),
    parameters: parseParameters(options),
    keepFor: parseDuration(named("keepFor"), options.keepFor ?? "30d"),
    timeout: parseTimeout(named("timeout"), options.timeout ?? "10s"),
    tolerance: parseTolerance("oidcLogin", options.clockTolerance),
    fetch: parseFunction<Fetch>(named("fetch"), options.fetch ?? ((url, init) => globalThis.fetch(url, init))),
  };
}
