// `GET /auth/login` and `GET /auth/callback`.
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import { withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError, describeError } from "../model/errors.js";
import { redact } from "../model/redact.js";
import { addLinks } from "../sessions/links.js";
import type { SessionUser } from "../sessions/options.js";
import { signIn } from "../sessions/sign-in.js";
import { markRevocations } from "../stores/revocation-order.js";
import type { Answer } from "../transports/http/answer.js";
import { type Attempt, beginAttempt, claimAttempt, readAttempt, whyStale } from "./attempt.js";
import { linkOf, namesOfLogin, revocationKeyOf } from "./names.js";
import { errorCode, type Grant } from "./provider.js";
import { returnPage, type Site } from "./site.js";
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

const failed = (cause: string) => new AuthError("LOGIN_FAILED", { cause });

export async function sendToProvider(site: Site, visit: Visit, returnTo: string, isRetry = false): Promise<Answer> {
  const { provider } = site;
  try {
    const url = await provider.authorizationUrl(site.callbackUrl, await beginAttempt(site, visit, returnTo, isRetry));
    const details = { provider: provider.settings.issuer };
    visit.core.reporter.record({ type: "login_started", outcome: "success", call: visit.call, details });
    return redirect(url);
  } catch (error) {
    return refusalPage(visit, reportFailure(visit, "login_started", error));
  }
}

export async function login(site: Site, visit: Visit): Promise<Answer> {
  // A script or an image cannot finish a sign-in.
  if (isNavigation(visit.call.request) === false) return refusalPage(visit, new AuthError("CREDENTIAL_MISSING"));
  // A failure was sent here as to a `signInPage`. Starting again might never end.
  if (visit.query.has("error")) return refusalPage(visit, new AuthError("LOGIN_FAILED"));
  return sendToProvider(site, visit, returnPage(site, visit.query.get("return_to") ?? undefined));
}

export async function callback(site: Site, visit: Visit): Promise<Answer> {
  const { query, call } = visit;
  const said = query.has("error") ? errorCode(query.get("error")) : undefined;
  const known: { attempt?: Attempt; grant?: Grant } = {};
  try {
    known.attempt = await readAttempt(site, visit);
    if (!known.attempt) throw failed("the state is not one of ours, or the nodes have different keys");
    return await finish(site, visit, known.attempt, known);
  } catch (failure) {
    const error = reportFailure(visit, "login", failure, { subject: known.grant?.claims.sub, error: said });
    if (!site.signInPage || error.status >= 500 || !isPageLoad(call.request)) return refusalPage(visit, error);
    return redirect(
      withQuery(site.signInPage, { error: error.reason, return_to: returnPage(site, known.attempt?.returnTo) }),
    );
  }
}

async function finish(site: Site, visit: Visit, attempt: Attempt, known: { grant?: Grant }): Promise<Answer> {
  const { provider, families, cookies } = site;
  // The provider has a session by now, so a second go mostly passes unseen.
  const retry = (cause: string) => {
    if (attempt.isRetry || visit.query.has("error")) throw failed(cause);
    reportFailure(visit, "login", failed(cause));
    return sendToProvider(site, visit, attempt.returnTo, true);
  };
  const stale = whyStale(site, visit, attempt);
  if (stale) return retry(stale);

  const isRevokedSince = await markRevocations(families.settings.store);
  const release = await claimAttempt(site, attempt);
  // The page itself will tell whether the first callback led to a session.
  if (!release) return arrive(site, attempt);
  try {
    known.grant = await provider.exchange(new URL(`${site.callbackUrl}?${visit.query}`), attempt);
  } finally {
    if (!known.grant) await release();
  }
  if (!known.grant) return retry("the token endpoint answered invalid_grant");
  visit.setCookies.push(...cookies.set(await startSession(site, visit, known.grant, isRevokedSince)));
  return arrive(site, attempt);
}

/** A redirect would continue the provider's navigation, in which a browser sends no Strict cookie. */
function arrive({ cookies }: Site, { returnTo }: Attempt): Answer {
  if (cookies.options.sameSite !== "strict") return redirect(returnTo);
  return htmlAnswer(200, "<title>Signing in</title>", { refresh: `0; url=${returnTo}` });
}

async function startSession(
  site: Site,
  visit: Visit,
  grant: Grant,
  isRevokedSince: (key: string) => Promise<boolean>,
): Promise<TokenPair> {
  const { families } = site;
  const names = namesOfLogin(grant.claims);
  return signIn(families, () => userOf(site, grant), visit.call, site.cookies, {
    provider: site.provider.settings.issuer,
    links: names.map((name) => linkOf(site, name)),
    sealedIdToken: await site.idTokens.seal({ idToken: grant.idToken }),
    // A back-channel logout revokes first and looks for links afterwards, so one of the two sees the other.
    async confirm(subject, sessionId) {
      if (!(await addLinks(families.settings, subject, sessionId))) {
        throw new AuthError("STORE_UNAVAILABLE", { cause: "the store has lost a record at once" });
      }
      const revoked = await Promise.all(names.map((name) => isRevokedSince(revocationKeyOf(visit, name))));
      if (revoked.includes(true)) throw failed("the user was signed out at the provider meanwhile");
    },
  });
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
