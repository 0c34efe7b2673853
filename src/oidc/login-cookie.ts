// A random value that stands for a browser. It ties a callback to the browser that began the sign-in, and lets a logout
// find every session that this browser has started.
import { randomInt } from "node:crypto";
import { stringifySetCookie } from "cookie";
import { randomToken } from "../keys/signer.js";
import { toLink } from "../sessions/links.js";
import { oauthStateMatches } from "../transports/http/oauth-state.js";
import type { Site } from "./site.js";
import type { Visit } from "./visit.js";

export type LoginCookie = readonly [name: string, value: string];

/** Tabs share one cookie, but those that start at the same moment each make their own. They take these names in turn. */
const NAMES = 64;
let turn = randomInt(NAMES);
/** The longest that browsers keep a cookie, since a session that is in use has no end either. */
const MAX_AGE = 400 * 86_400;

const prefixOf = ({ cookies }: Site) => `${cookies.allowsHttp ? "" : "__Host-"}sallyport-login-`;

/** Oldest first, as browsers send them. Only a semicolon parts two: a subdomain can put anything else in a value. */
function held(site: Site, { call }: Visit): LoginCookie[] {
  const pattern = new RegExp(`^ ?(${prefixOf(site)}\\d\\d?)=([\\w-]{22})$`);
  const matches = (call.request.header("cookie") ?? "").split(";").map((pair) => pattern.exec(pair));
  return matches.flatMap((match) => (match ? [[match[1], match[2]] as LoginCookie] : []));
}

function write({ cookies }: Site, { setCookies }: Visit, [name, value]: LoginCookie, maxAge: number): void {
  // A Strict cookie would not come back from the provider.
  setCookies.push(
    stringifySetCookie({
      name,
      value,
      maxAge,
      path: "/",
      httpOnly: true,
      secure: !cookies.allowsHttp,
      sameSite: "lax",
    }),
  );
}

/** The browser's oldest login cookie, or else a new one. Either lasts for a sign-in at least. */
export function setLoginCookie(site: Site, visit: Visit): LoginCookie {
  const [oldest] = held(site, visit);
  turn = (turn + 1) % NAMES;
  const cookie = oldest ?? ([prefixOf(site) + turn, randomToken().slice(0, 22)] as const);
  write(site, visit, cookie, oldest ? MAX_AGE : 15 * 60);
  return cookie;
}

export function isHeld(site: Site, visit: Visit, [name, value]: LoginCookie): boolean {
  return held(site, visit).some((cookie) => cookie[0] === name && oauthStateMatches(value, cookie[1]));
}

/** The link for a new session of a browser that has a login cookie. It keeps that cookie until a logout. */
export function browserLink(site: Site, visit: Visit): string {
  return toLink(site.families.settings.issuer, "browser", setLoginCookie(site, visit)[1]);
}

export function clearLoginCookies(site: Site, visit: Visit): void {
  for (const [name] of held(site, visit).slice(0, NAMES)) write(site, visit, [name, ""], 0);
}
