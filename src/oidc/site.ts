// The browser's side of a provider: our sessions, and the URLs of our own that a browser is sent to.
import type { Core } from "../gate/core.js";
import { isLoopback, parseSecureUrl } from "../keys/fetch-json.js";
import type { Sealer } from "../keys/sealer.js";
import type { AllowedOrigins } from "../options/origins.js";
import { parseFunction, parseText } from "../options/parse.js";
import type { SessionCookies } from "../sessions/cookies.js";
import type { Families } from "../sessions/families.js";
import { toLink } from "../sessions/links.js";
import { familiesOf, type Sessions } from "../sessions/sessions.js";
import { named, type OidcLoginOptions } from "./options.js";
import type { Provider } from "./provider.js";
import type { Visit } from "./visit.js";

export interface Site {
  /** Stands for the provider and the client, in a session's id. */
  readonly id: string;
  readonly provider: Provider;
  readonly families: Families;
  readonly cookies: SessionCookies;
  readonly user: NonNullable<OidcLoginOptions["user"]>;
  /** From the options. No header is believed about it, so a proxy needs no set-up. */
  readonly origin: string;
  /** That origin, and those that the gate trusts. */
  readonly origins: AllowedOrigins;
  readonly loginUrl: string;
  readonly callbackUrl: string;
  /** `undefined` for the provider's own. */
  readonly signInPage: string | false | undefined;
  readonly signedOutPage: string;
  readonly states: Sealer;
}

/** It travels inside `state`, and so in the URLs of the provider and of every proxy on the way. */
const MAX_RETURN_TO = 1024;

const sites = new WeakMap<Families, Map<string, Site>>();

/** Every provider that signs users in to the same sessions. */
export function sitesBeside({ families }: Site): Site[] {
  return [...(sites.get(families)?.values() ?? [])];
}

/** A page of ours as a whole URL, in ASCII. The check is on what a browser's parser makes of it. */
function ownPage({ origin, origins }: Pick<Site, "origin" | "origins">, target: string): string | undefined {
  const url = /^(\/|https?:\/\/)/.test(target) && URL.canParse(target, origin) ? new URL(target, origin) : undefined;
  return url && origins.has(url.origin) && !url.username && !url.password ? url.href : undefined;
}

/** Where a sign-in ends: at `target` if that is a page of ours, and else at the root. */
export function returnPage(site: Site, { core }: Visit, target: string): string {
  const page = ownPage(site, target);
  if (page && page.length <= MAX_RETURN_TO) return page;
  const why = page
    ? `over ${MAX_RETURN_TO} characters long`
    : "not on baseUrl; another origin of yours goes in trustedOrigins";
  core.reporter.warnOnce(`ignoring a return_to that is ${why}`);
  return `${site.origin}/`;
}

function parseOrigin(baseUrl: unknown, cookies: SessionCookies): string {
  const text = parseText(named("baseUrl"), baseUrl);
  const url = parseSecureUrl(named("baseUrl"), text, true);
  if (url.href !== `${url.origin}/`) throw new TypeError(named("baseUrl must be an origin; a prefix belongs in path"));
  // A browser would drop the cookies, and be sent to sign in over and over.
  if (url.protocol === "http:" && !isLoopback(url) && !cookies.allowsHttp) {
    throw new TypeError(named("baseUrl must be https or on loopback, unless cookies.dangerouslyAllowHttp is on"));
  }
  const domain = cookies.options.domain?.replace(/^\./, "").toLowerCase();
  if (domain && !`.${url.hostname}`.endsWith(`.${domain}`))
    throw new TypeError(named("baseUrl is not under cookies.domain"));
  return url.origin;
}

export function createSite({ settings }: Core, provider: Provider, options: OidcLoginOptions): Site {
  const { issuer, clientId, path } = provider.settings;
  const sessions = options.sessions as Sessions;
  const families = familiesOf(sessions);
  const { cookies } = families.settings;
  if (!cookies) throw new TypeError(named("sessions must be in cookie mode"));
  if (!settings.authenticators.includes(sessions.authenticator))
    throw new TypeError(named("the gate lacks sessions.authenticator"));
  if (families.settings.issuer === issuer) throw new TypeError(named("sessions must have an issuer of their own"));
  if ((cookies.options.refreshPath ?? "/") !== "/") {
    throw new TypeError(named("page loads and logouts need the refresh cookie, so leave cookies.refreshPath out"));
  }
  const origin = parseOrigin(options.baseUrl, cookies);
  const origins = { has: (one: string) => one === origin || settings.trustedOrigins.has(one) };
  const page = (option: string, value: unknown) => {
    const url = ownPage({ origin, origins }, parseText(named(option), value));
    if (!url) throw new TypeError(named(`${option} must be a path, or a URL on one of the gate's trustedOrigins`));
    return url;
  };
  const { signInPage, signedOutPage = "/" } = options;
  const callbackUrl = `${origin}${path}/callback`;
  const site: Site = {
    id: toLink(issuer, clientId),
    provider,
    families,
    cookies,
    origin,
    origins,
    callbackUrl,
    loginUrl: `${origin}${path}/login`,
    user: parseFunction(named("user"), options.user as Site["user"]),
    signInPage: signInPage === undefined || signInPage === false ? signInPage : page("signInPage", signInPage),
    signedOutPage: page("signedOutPage", signedOutPage),
    states: families.tokens.sealerFor(JSON.stringify([issuer, clientId, callbackUrl])),
  };
  const known = sites.get(families) ?? new Map<string, Site>();
  if ((known.get(callbackUrl) ?? site).id !== site.id) {
    throw new TypeError(named(`another provider is under ${path} already; give each its own path`));
  }
  sites.set(families, known.set(callbackUrl, site));
  return site;
}
