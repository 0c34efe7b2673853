// One request to a route of `oidcLogin`, and the answers that it can get.
import type { Core } from "../gate/core.js";
import type { AuditType } from "../model/audit.js";
import type { Call, Inbound } from "../model/call.js";
import { type AuthError, asAuthError, describeError } from "../model/errors.js";
import { type Answer, refusalAnswer } from "../transports/http/answer.js";
import type { Provider } from "./provider.js";

export interface Visit {
  readonly core: Core;
  readonly provider: Provider;
  /** It has no caller: the gate has not seen this request. */
  readonly call: Call;
  /** The path and the query, as the browser sent them. */
  readonly target: string;
  readonly query: URLSearchParams;
  /** `Set-Cookie` values for the answer, whatever that turns out to be. */
  readonly setCookies: string[];
}

/** Whether the browser says that it is loading a tab's page for its user. `undefined` if it says nothing. */
export function isNavigation(request: Inbound): boolean | undefined {
  const destination = request.header("sec-fetch-dest");
  if (destination === undefined) return undefined;
  // A service worker that passes a navigation on makes its destination "empty".
  const isTab =
    destination === "document" || (destination === "empty" && request.header("sec-fetch-mode") === "navigate");
  return isTab && request.header("sec-purpose") === undefined;
}

export function isPageLoad(request: Inbound): boolean {
  return (
    isNavigation(request) ??
    (/^text\/html\b/.test(request.header("accept") ?? "") && !request.header("x-requested-with"))
  );
}

export function redirect(location: string): Answer {
  return { status: 303, headers: { location }, body: "" };
}

export function withQuery(page: string, parameters: Record<string, string>): string {
  const url = new URL(page);
  for (const [name, value] of Object.entries(parameters)) url.searchParams.set(name, value);
  return url.href;
}

/** Nothing in `markup` may be a client's or a provider's, unless it is percent-encoded. */
export function htmlAnswer(status: number, markup: string, headers: Answer["headers"]): Answer {
  const body = `<!doctype html><html lang="en"><meta name="viewport" content="width=device-width">${markup}</html>`;
  const own = {
    "content-type": "text/html; charset=utf-8",
    "content-length": `${Buffer.byteLength(body)}`,
    "content-security-policy": "default-src 'none'; frame-ancestors 'none'",
    // The URL may hold a code.
    "referrer-policy": "no-referrer",
  };
  return { status, headers: { ...headers, ...own }, body };
}

/** The gate's own refusal, as a page for whoever is loading one. `path` has passed a pattern that allows no markup. */
export function refusalPage({ call, provider }: Visit, error: AuthError, returnTo = "/"): Answer {
  const answer = refusalAnswer(error, false);
  if (!isPageLoad(call.request)) return answer;
  const { code, reason, message } = error;
  const login = `${provider.settings.path}/login?${new URLSearchParams({ return_to: returnTo })}`;
  const links = `<a href="${login}">Try again</a> or <a href="${login}&amp;prompt=login">use another account</a>`;
  const markup = `<title>${code}</title><h1>Sorry, ${message}.</h1><p>${code}: ${reason}`;
  return htmlAnswer(answer.status, call.request.verb === "GET" ? `${markup}<p>${links}` : markup, answer.headers);
}

/** Tells the log why a request failed. Failures of one `kind` hide no warning of another. */
export function logFailure({ core, provider, call }: Visit, failure: unknown, kind = ""): AuthError {
  const error = asAuthError(failure, "CALLBACK_FAILED");
  const { issuer } = provider.settings;
  const { reason } = error;
  const cause = error.cause === undefined ? undefined : describeError(error.cause);
  const fields = { issuer, method: call.request.method, reason, cause, requestId: call.requestId };
  if (error.code === "internal") core.settings.logger.error(fields, "call refused");
  else core.reporter.warnSparingly(`${issuer} ${reason} ${kind}`, fields, "call refused");
  return error;
}

/** Tells the audit trail too. `subject` is the provider's, once that is verified. */
export function reportFailure(
  visit: Visit,
  type: AuditType,
  failure: unknown,
  more: { subject?: string; error?: string } = {},
): AuthError {
  const { issuer } = visit.provider.settings;
  const { subject, error } = more;
  const stage = subject ? "user" : error === "access_denied" ? "declined" : error ? "provider" : "";
  const refusal = logFailure(visit, failure, `${type} ${stage}`);
  const details = { provider: issuer, ...(error && { error }) };
  visit.core.reporter.record({
    type,
    outcome: "failure",
    reason: refusal.reason,
    who: { issuer, subject },
    call: visit.call,
    details,
  });
  return refusal;
}
