// `POST /auth/logout`.
import { readCookie } from "../gate/cookie-header.js";
import { refuseCrossOrigin } from "../gate/csrf.js";
import type { AuthError } from "../model/errors.js";
import { storeKey } from "../model/store.js";
import { browserLink, originOf } from "../sessions/links.js";
import { readRecord } from "../sessions/record.js";
import { type Answer, jsonAnswer } from "../transports/http/answer.js";
import { browserId, clearLoginCookies } from "./login-cookie.js";
import { noteLogout } from "./names.js";
import { type Site, sitesBeside } from "./site.js";
import { redirect, refusalPage, reportFailure, type Visit } from "./visit.js";

/** The provider at which a browser is signed in. */
interface Source {
  readonly site: Site;
  readonly idToken: string | undefined;
}

async function sourceOf(route: Site, sessionId: string): Promise<Source | undefined> {
  const { families } = route;
  const site = [route, ...sitesBeside(route)].find(({ id }) => id === originOf(sessionId)?.provider);
  // A store that cannot say can still take a logout.
  const view =
    site &&
    (await families.settings.store.sessions
      .read(families.key("session", sessionId), storeKey())
      .catch(() => undefined));
  return site && { site, idToken: view && (await families.tokens.openIdToken(readRecord(view.record).sealedIdToken)) };
}

/** Gives the provider that the session came from, if one did. */
async function endOwnSession(site: Site, { call }: Visit): Promise<Source | undefined> {
  const { families, cookies } = site;
  for (const name of [cookies.refreshName, cookies.accessName]) {
    const token = readCookie(call.request.header("cookie"), name) ?? "";
    // A cookie that no key verifies is only cleared.
    const session = await families.tokens
      .verify(token, "either", true)
      .catch((error: AuthError) => (error.code === "unauthenticated" ? undefined : Promise.reject(error)));
    if (!session) continue;
    const source = await sourceOf(site, session.id);
    await families.logout(token, false, call);
    return source;
  }
  return undefined;
}

export async function logout(site: Site, visit: Visit): Promise<Answer> {
  const { request } = visit.call;
  let source: Source | undefined;
  try {
    refuseCrossOrigin(request, site.origins);
    source = await endOwnSession(site, visit);
    const id = browserId(site, visit);
    // For a callback that another tab has under way.
    if (id) await noteLogout(site, browserLink(site.families.settings.issuer, id));
    visit.setCookies.push(...(await site.families.logoutBrowser(request.header("cookie"), visit.call)));
  } catch (error) {
    return refusalPage(visit, reportFailure(visit, "logout", error));
  }
  visit.setCookies.push(...site.cookies.clear());
  clearLoginCookies(site, visit);
  const { provider, signedOutPage } = source?.site ?? site;
  const atProvider = await (source && provider.logoutUrl(signedOutPage, source.idToken))?.catch(
    (error) => void reportFailure({ ...visit, provider }, "logout", error),
  );
  const location = atProvider ?? signedOutPage;
  // A script cannot follow a redirect to another site.
  return request.header("accept")?.startsWith("application/json") ? jsonAnswer(200, { location }) : redirect(location);
}
