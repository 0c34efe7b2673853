// `POST /auth/logout`.
import { readCookie } from "../gate/cookie-header.js";
import { refuseCrossOrigin } from "../gate/csrf.js";
import { peek } from "../keys/verify.js";
import type { AuthError } from "../model/errors.js";
import { storeKey } from "../model/store.js";
import { linksIn } from "../sessions/links.js";
import { readRecord } from "../sessions/record.js";
import { type Answer, jsonAnswer } from "../transports/http/answer.js";
import { endLinked } from "./names.js";
import { type Site, sitesBeside } from "./site.js";
import { redirect, refusalPage, reportFailure, type Visit } from "./visit.js";

/** The provider at which a browser is signed in. */
interface Source {
  readonly site: Site;
  readonly idToken?: string;
}

/** Where a session came from, or `undefined` for one that no provider began. Where nothing says, it is this route's. */
async function sourceOf(site: Site, sessionId: string): Promise<Source | undefined> {
  const { families } = site;
  if (linksIn(sessionId).length === 0) return undefined;
  // A store that cannot say can still take a logout.
  const view = await families.settings.store.sessions
    .read(families.key("session", sessionId), storeKey("none"))
    .catch(() => undefined);
  const sealed = view ? readRecord(view.record).sealedIdToken : "";
  for (const other of [site, ...sitesBeside(site)]) {
    const opened = await other.idTokens.open<{ idToken: string }>(sealed);
    if (opened) return { site: other, idToken: opened.idToken };
  }
  return { site };
}

async function endOwnSession(site: Site, visit: Visit): Promise<Source | undefined> {
  const { families, cookies } = site;
  const header = visit.call.request.header("cookie");
  const token = readCookie(header, cookies.refreshName) ?? readCookie(header, cookies.accessName) ?? "";
  // Cookies that no key verifies are only cleared.
  const session = await families.tokens
    .verify(token, "either", true)
    .catch((error: AuthError) => (error.code === "unauthenticated" ? undefined : Promise.reject(error)));
  if (!session) return { site };
  const source = await sourceOf(site, session.id);
  await families.logout(token, false, visit.call);
  // Tabs that signed in at the same time each began a session, and only the last one's cookies are left.
  const sid = peek(source?.idToken ?? "", 1)?.sid;
  if (source && typeof sid === "string") await endLinked(source.site, visit, ["session", sid]);
  return source;
}

export async function logout(site: Site, visit: Visit): Promise<Answer> {
  const { request } = visit.call;
  let source: Source | undefined;
  try {
    refuseCrossOrigin(request, site.origins);
    source = await endOwnSession(site, visit);
  } catch (error) {
    return refusalPage(visit, reportFailure(visit, "logout", error));
  }
  visit.setCookies.push(...site.cookies.clear());
  const { provider, signedOutPage } = source?.site ?? site;
  const atProvider = await (source && provider.logoutUrl(signedOutPage, source.idToken))?.catch(
    (error) => void reportFailure({ ...visit, provider }, "logout", error),
  );
  const location = atProvider ?? signedOutPage;
  // A script cannot follow a redirect to another site.
  return request.header("accept")?.startsWith("application/json") ? jsonAnswer(200, { location }) : redirect(location);
}
