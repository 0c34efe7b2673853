// `GET /auth/login` and `GET /auth/callback`.
import { readCookie } from "../gate/cookie-header.js";
import { withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError, describeError } from "../model/errors.js";
import { redact } from "../model/redact.js";
import { browserLink } from "../sessions/links.js";
import type { SessionUser } from "../sessions/options.js";
import { signIn } from "../sessions/sign-in.js";
import type { Answer } from "../transports/http/answer.js";
import { pathIn } from "../transports/http/routed-path.js";
import { type Attempt, beginAttempt, claimAttempt, type Intent, mayBeUsed, readAttempt, whyStale } from "./attempt.js";
import { browserId } from "./login-cookie.js";
import { linkOf, namesOfLogin, recentLogouts } from "./names.js";
import { errorCode, type Grant, type Provider } from "./provider.js";
import { returnPage, type Site, sitesBeside } from "./site.js";
import {
  htmlAnswer,
  isNavigation,
  isPageLoad,
  redirect,
  refusalPage,
  reportFailure,
  type Visit,
  withQuery,
} from "./visit.js";

/** A longer one would make a logout's URL too long for many proxies, so that goes without it. */
const MAX_ID_TOKEN = 4096;

/** In seconds: the longest that browsers keep a cookie, since a session that is in use has no end either. */
const BROWSER_ID_AGE = 400 * 86_400;

const failed = (cause: string) => new AuthError("LOGIN_FAILED", { cause });

export async function sendToProvider(site: Site, visit: Visit, intent: Intent): Promise<Answer> {
  const { provider } = site;
  try {
    const url = await provider.authorizationUrl(
      site.callbackUrl,
      await beginAttempt(site, visit, intent),
      intent.prompt,
    );
    const details = { provider: provider.settings.issuer };
    visit.core.reporter.record({ type: "login_started", outcome: "success", call: visit.call, details });
    return redirect(url);
  } catch (error) {
    return refusalPage(visit, reportFailure(visit, "login_started", error), intent.returnTo);
  }
}

export async function login(site: Site, visit: Visit): Promise<Answer> {
  const { call, query } = visit;
  // A script or an image cannot finish a sign-in.
  if (isNavigation(call.request) === false) return refusalPage(visit, new AuthError("CREDENTIAL_MISSING"));
  const prompt = ["login", "select_account"].find((one) => one === query.get("prompt"));
  const returnTo = returnPage(site, visit, query.get("return_to") || "/");
  // A proxy's auth service sends page loads here, since it cannot set cookies itself.
  if (query.has("renew") && !prompt && (await renew(site, visit))) return redirect(returnTo);
  return sendToProvider(site, visit, { returnTo, prompt });
}

/** Exchanges the refresh cookie, if there is a good one. */
export async function renew({ families, cookies }: Site, { call, setCookies }: Visit): Promise<boolean> {
  const token = readCookie(call.request.header("cookie"), cookies.refreshName);
  try {
    if (token) setCookies.push(...cookies.set(await families.refresh(token, call, cookies)));
    return token !== undefined;
  } catch (error) {
    if ((error as AuthError).code === "unauthenticated") return false;
    throw error;
  }
}

/** What a callback has found out so far. */
interface Progress {
  attempt?: Attempt;
  grant?: Grant;
  /** The logouts that may have come after its attempt began. */
  logouts?: number[];
}

export async function callback(site: Site, visit: Visit): Promise<Answer> {
  const { query, call } = visit;
  const known: Progress = {};
  try {
    known.attempt = await readAttempt(site, visit);
    if (!known.attempt) throw failed("the state is not one of ours, or the nodes have different keys");
    return await finish(site, visit, known.attempt, known);
  } catch (failure) {
    const said = query.has("error") ? errorCode(query.get("error")) : undefined;
    const error = reportFailure(visit, "login", failure, { subject: known.grant?.claims.sub, error: said });
    const { returnTo = `${site.origin}/`, prompt, isRetry, after } = known.attempt ?? {};
    // Only the provider knows whether its user has signed in again.
    if (known.logouts && !after)
      return sendToProvider(site, visit, { returnTo, prompt, isRetry, after: known.logouts });
    const { signInPage } = site;
    // A login route would start again, perhaps without end.
    const isOwnPage = signInPage && !sitesBeside(site).some(({ loginUrl }) => pathIn(signInPage) === loginUrl);
    if (!isOwnPage || error.status >= 500 || !isPageLoad(call.request)) return refusalPage(visit, error, returnTo);
    return redirect(withQuery(signInPage, { error: error.reason, return_to: returnTo }));
  }
}

async function finish(site: Site, visit: Visit, attempt: Attempt, known: Progress): Promise<Answer> {
  const { query } = visit;
  // Keycloak's answer in a tab whose form has expired, once another tab has signed in.
  const hasExpired = query.get("error_description") === "authentication_expired";
  // The provider has a session by now, so a second go mostly passes unseen.
  const retry = (cause: string) => {
    if (attempt.isRetry || (query.has("error") && !hasExpired)) throw failed(cause);
    reportFailure(visit, "login", failed(cause));
    const { returnTo, prompt, after } = attempt;
    return sendToProvider(site, visit, { returnTo, prompt, after, isRetry: true });
  };
  const stale = hasExpired ? "the provider's form had expired" : whyStale(site, visit, attempt);
  // After a callback that came before, the page itself will tell whether there is a session.
  if (stale) return (await mayBeUsed(site, attempt)) ? arrive(site, attempt) : retry(stale);
  const release = await claimAttempt(site, attempt);
  if (!release) return arrive(site, attempt);
  let tokens: Awaited<ReturnType<Provider["exchange"]>>;
  try {
    tokens = await site.provider.exchange(new URL(`${site.callbackUrl}?${query}`), attempt);
  } finally {
    if (!tokens) await release();
  }
  if (!tokens) return retry("the token endpoint answered invalid_grant");
  known.grant = { ...tokens, claims: await site.provider.claimsOf(tokens.idToken) };
  await startSession(site, visit, known as Required<Progress>);
  return arrive(site, attempt);
}

/** A redirect would continue the provider's navigation, in which a browser sends no Strict cookie. */
function arrive({ cookies }: Site, { returnTo }: Attempt): Answer {
  if (cookies.options.sameSite !== "strict") return redirect(returnTo);
  return htmlAnswer(200, "<title>Signing in</title>", { refresh: `0; url=${returnTo}` });
}

async function startSession(site: Site, visit: Visit, known: Required<Progress>): Promise<void> {
  const { families, cookies } = site;
  const { attempt, grant } = known;
  const id = browserId(site, visit) as string;
  const browser = browserLink(families.settings.issuer, id);
  const names = namesOfLogin(grant.claims).map((name) => linkOf(site, name));
  const pair = await signIn(families, () => userOf(site, grant), visit.call, cookies, {
    provider: site.provider.settings.issuer,
    origin: { provider: site.id, browser, names },
    idToken: grant.idToken.length <= MAX_ID_TOKEN ? grant.idToken : undefined,
    async confirm() {
      if ((await recentLogouts(site, [browser], attempt.startedAt)).length > 0)
        throw failed("another tab has signed out");
      const logouts = await recentLogouts(site, names, attempt.startedAt);
      if (logouts.every((at) => attempt.after?.includes(at))) return;
      known.logouts = logouts;
      throw failed("the user may have been signed out at the provider meanwhile");
    },
  });
  visit.setCookies.push(...cookies.set(pair), cookies.write(cookies.browserName, id, BROWSER_ID_AGE));
}

async function userOf({ families, user }: Site, { claims, accessToken }: Grant): Promise<SessionUser> {
  let found: SessionUser | undefined;
  try {
    found = await withDeadline(families.settings.timeout, "CALLBACK_TIMEOUT", ({ signal }) =>
      user(structuredClone(claims), { signal, accessToken }),
    );
  } catch (error) {
    throw new AuthError(asAuthError(error, "CALLBACK_FAILED").reason, {
      cause: redact(describeError(error), [accessToken]),
    });
  }
  if (!found) throw failed("user returned nothing");
  return found;
}
