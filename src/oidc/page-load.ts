// Gets a session for a page load that the gate would refuse. Nothing is let in here: the gate decides on what comes next.
import { readCookie } from "../gate/cookie-header.js";
import type { Core } from "../gate/core.js";
import type { Presented } from "../gate/sources.js";
import type { AuthError, Reason } from "../model/errors.js";
import type { Route } from "../policy/rulebook.js";
import type { Answer } from "../transports/http/answer.js";
import { renew, sendToProvider } from "./sign-in.js";
import { returnPage, type Site } from "./site.js";
import { redirect, type Visit, withQuery } from "./visit.js";

/** A new token would be refused for these too, and the gate's log says why. */
const NOT_MENDED: readonly Reason[] = ["TOKEN_TOO_LARGE", "TOKEN_NOT_YET_VALID"];

/** Whether a credential has expired, was revoked or never was good. An outage is the gate's to report. */
async function isDead({ credentials, revocations }: Core, presented: Presented): Promise<boolean> {
  try {
    revocations.assertClear(await credentials.verify(credentials.find(presented)));
    return false;
  } catch (error) {
    const { code, reason } = error as AuthError;
    return code === "unauthenticated" && !NOT_MENDED.includes(reason);
  }
}

/** The session's cookies, or `undefined` if the request has a credential that is not ours to replace. */
async function cookiesToReplace({ cookies }: Site, { core, call: { request } }: Visit) {
  try {
    const access = core.sources.find(request);
    if (access && (access.source.id !== `cookie ${cookies.accessName}` || !(await isDead(core, access))))
      return undefined;
    return { access, refresh: readCookie(request.header("cookie"), cookies.refreshName) };
  } catch {
    // A new session would not mend a malformed header or a repeated cookie.
    return undefined;
  }
}

/** What to answer in the page's place, if anything. */
export async function pageLoad(site: Site, visit: Visit, route: Route): Promise<Answer | undefined> {
  const { cookies, signInPage } = site;
  const held = await cookiesToReplace(site, visit);
  if (!held) return undefined;
  // Relative, since the cookies may be those of another host than `baseUrl`'s. No rule fits a path that starts with `//`.
  const page = new URL(visit.target, site.origin);
  const loadAgain = redirect(`/${page.pathname.replace(/^\/+/, "")}${page.search}`);

  // In an answer of their own. The page's may be cached, or slow enough to lose the only copy of the next token.
  if (held.refresh && (await renew(site, visit))) return loadAgain;
  if (route.anonymous) {
    if (held.access) visit.setCookies.push(...cookies.clear());
    return held.access && loadAgain;
  }
  const returnTo = returnPage(site, visit, visit.target);
  if (signInPage === undefined) return sendToProvider(site, visit, { returnTo });
  if (signInPage === false || signInPage.split(/[?#]/, 1)[0] === page.origin + page.pathname) return undefined;
  return redirect(withQuery(signInPage, { return_to: returnTo }));
}
