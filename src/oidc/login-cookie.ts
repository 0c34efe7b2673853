// A short-lived random value, which ties a callback to the browser that began the sign-in.
import { randomInt } from "node:crypto";
import { readCookie } from "../gate/cookie-header.js";
import { randomToken } from "../keys/signer.js";
import { storeKey } from "../model/store.js";
import { oauthStateMatches } from "../transports/http/oauth-state.js";
import type { Site } from "./site.js";
import type { Visit } from "./visit.js";

export type LoginCookie = readonly [name: string, value: string];

export const ATTEMPT_LIFETIME: number = 15 * 60_000;

/** Tabs share one cookie, but those that start at the same moment each make their own. They take these names in turn. */
const NAMES = 64;
let turn = randomInt(NAMES);

/** Oldest first, as browsers send them. Only a semicolon parts two: a subdomain can put anything else in a value. */
function held({ cookies }: Site, { call }: Visit): LoginCookie[] {
  const pattern = new RegExp(`^ ?(${cookies.nameOf("login")}-\\d\\d?)=([\\w-]{22})$`);
  const matches = (call.request.header("cookie") ?? "").split(";").map((pair) => pattern.exec(pair));
  return matches.flatMap((match) => (match ? [[match[1], match[2]] as LoginCookie] : []));
}

/** The browser's oldest login cookie, or else a new one. */
export function setLoginCookie(site: Site, visit: Visit): LoginCookie {
  turn = (turn + 1) % NAMES;
  const cookie = held(site, visit)[0] ?? ([site.cookies.nameOf(`login-${turn}`), randomToken().slice(0, 22)] as const);
  visit.setCookies.push(site.cookies.write(...cookie, ATTEMPT_LIFETIME / 1000));
  return cookie;
}

export function isHeld(site: Site, visit: Visit, [name, value]: LoginCookie): boolean {
  return held(site, visit).some((cookie) => cookie[0] === name && oauthStateMatches(value, cookie[1]));
}

export function clearLoginCookies(site: Site, visit: Visit): void {
  for (const [name] of held(site, visit).slice(0, NAMES)) visit.setCookies.push(site.cookies.write(name, "", 0));
}

/** The browser's id. Before it has one, tabs that finish at the same moment agree on it by their oldest login cookie. */
export function browserId(site: Site, visit: Visit): string | undefined {
  const [oldest] = held(site, visit);
  return readCookie(visit.call.request.header("cookie"), site.cookies.browserName) ?? (oldest && storeKey(...oldest));
}
