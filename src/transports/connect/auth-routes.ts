import { timestampFromDate } from "@bufbuild/protobuf/wkt";
import type { HandlerContext } from "@connectrpc/connect";
import { AuthService } from "../../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../../gen/sallyport/v1/identity_pb.js";
import type { Admission } from "../../gate/admission.js";
import { readCookie } from "../../gate/cookie-header.js";
import { refuseCrossOrigin } from "../../gate/csrf.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import type { Inbound } from "../../model/call.js";
import type { Caller } from "../../model/caller.js";
import { type AuthError, describeError } from "../../model/errors.js";
import { credentialIdsOf } from "../../model/verified-caller.js";
import { checkOptions } from "../../options/parse.js";
import type { LoginLimits } from "../../sessions/attempts.js";
import { createLogin, type LoginCheck } from "../../sessions/login.js";
import { familiesOf, type Sessions } from "../../sessions/sessions.js";
import { admissionOf } from "../context.js";
import type { Routes } from "../router.js";

/** Options of `authRoutes`. */
export interface AuthRoutesOptions {
  /** The gate must have `sessions.authenticator`. */
  readonly sessions: Sessions;
  readonly login: LoginCheck;
  readonly limits?: LoginLimits;
}

const isBrowser = (request: Inbound) => (request.header("origin") ?? request.header("sec-fetch-site")) !== undefined;

/**
 * Implements `AuthService`, for `protect` on Connect and for `addRoutes` on grpc-js. Without `login`, `Login` is
 * unimplemented, for a service whose users sign in some other way.
 */
export function authRoutes(
  gate: Gate,
  options: Omit<AuthRoutesOptions, "login"> & { readonly login?: LoginCheck },
): Routes {
  checkOptions("authRoutes", options, ["sessions", "login", "limits"]);
  const { settings, sources } = coreOf(gate);
  const families = familiesOf(options.sessions);
  if (!settings.authenticators.includes(options.sessions.authenticator)) {
    throw new TypeError("authRoutes: the gate lacks sessions.authenticator, so a logout would do nothing there");
  }
  const { cookies, issuer } = families.settings;
  if (options.login === undefined && options.limits !== undefined)
    throw new TypeError("authRoutes: limits needs login");
  const login =
    options.login === undefined ? undefined : createLogin(families, options.login, options.limits, settings.logger);

  /** The refresh cookie. Whether or not there is one, the request may not come from another site's page. */
  function refreshCookie({ request }: Admission): string | undefined {
    if (!cookies) return undefined;
    refuseCrossOrigin(request, settings.trustedOrigins);
    return readCookie(request.header("cookie"), cookies.refreshName);
  }

  function setCookies(context: HandlerContext, values: string[] = []): void {
    for (const value of values) context.responseHeader.append("set-cookie", value);
  }

  function deliver(pair: TokenPair, context: HandlerContext, jar: typeof cookies): { tokens: TokenPair } {
    setCookies(context, jar?.set(pair));
    return { tokens: jar ? { ...pair, accessToken: "", refreshToken: "" } : pair };
  }

  /** Keeps an answer out of caches, and logs the failures that a client is told nothing about. */
  const handler =
    <Request, Response>(answer: (request: Request, call: Admission, context: HandlerContext) => Promise<Response>) =>
    async (request: Request, context: HandlerContext) => {
      const call = admissionOf(context);
      context.responseHeader.set("cache-control", "no-store");
      try {
        return await answer(request, call, context);
      } catch (error) {
        const { status = 500, reason } = error as Partial<AuthError>;
        const fields = { method: call.request.method, reason, cause: describeError(error), requestId: call.requestId };
        settings.logger[status === 500 ? "error" : status === 503 ? "warn" : "debug"](fields, "call refused");
        throw error;
      }
    };

  return (router) =>
    router.service(AuthService, {
      login:
        login &&
        handler(async (request, call, context) => {
          if (cookies) refuseCrossOrigin(call.request, settings.trustedOrigins);
          const wantsBody = context.protocolName === "grpc" || request.tokensInBody;
          const jar = wantsBody && !isBrowser(call.request) ? undefined : cookies;
          return deliver(await login(request, call, jar), context, jar);
        }),
      // A failure never clears cookies: they may already be the next ones, which another tab has just been given.
      refresh: handler(async ({ refreshToken }, call, context) => {
        const jar = refreshToken ? undefined : cookies;
        return deliver(await families.refresh(refreshToken || (refreshCookie(call) ?? ""), call, jar), context, jar);
      }),
      logout: handler(async ({ all, refreshToken }, call, context) => {
        const cookie = refreshCookie(call);
        const bearer = sources.find(call.request);
        // A token that was sent on purpose names the session, and leaves the cookies of another one alone.
        const explicit = refreshToken || (bearer?.source.ambient === false ? bearer.credential : undefined);
        async function clear(): Promise<void> {
          if (explicit || !cookies) return;
          setCookies(context, [
            ...(await families.logoutBrowser(call.request.header("cookie"), call)),
            ...cookies.clear(),
          ]);
        }
        await families.logout(explicit ?? cookie ?? bearer?.credential ?? "", all, call).catch(async (error) => {
          // Cookies that no key verifies could otherwise never be got rid of.
          if (!all && error.code === "unauthenticated") await clear();
          throw error;
        });
        await clear();
        return {};
      }),
      listSessions: handler(async (_request, call) => {
        const caller = call.caller as Caller;
        // Another issuer's user of the same name is someone else, and a service acting for a user is not the user.
        if (caller.identity.issuer !== issuer || caller.identity.actors.length > 0) return {};
        const sessions = await families.list(caller.identity.subject);
        return { sessions, currentSessionId: credentialIdsOf(caller)?.sessionId };
      }),
      whoAmI: handler(async (_request, call) => {
        const { identity, authorization, expiresAt } = call.caller as Caller;
        return { identity, authorization, expiresAt: expiresAt && timestampFromDate(expiresAt) };
      }),
    });
}
