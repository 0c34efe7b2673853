import type { LoginRequest } from "../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import type { Call } from "../model/call.js";
import { type Deadline, withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError, describeError } from "../model/errors.js";
import type { Logger } from "../model/logger.js";
import { redact } from "../model/redact.js";
import { parseFunction } from "../options/parse.js";
import { Attempts, type LoginLimits } from "./attempts.js";
import type { SessionCookies } from "./cookies.js";
import type { Families } from "./families.js";
import type { SessionUser } from "./options.js";
import { signIn } from "./sign-in.js";

/**
 * Checks a user's credentials, and returns `undefined` if they are wrong. It should take as long for an unknown user.
 * A throw is an outage and uses up no attempt, unless its code or status says unauthenticated or denied.
 */
export type LoginCheck = (
  request: LoginRequest,
  deadline: Deadline,
) => SessionUser | undefined | Promise<SessionUser | undefined>;

const MAX_USERNAME_LENGTH = 1024;

/** A verdict on the credential, and not a failure to reach one: in gRPC's codes or HTTP's, which an `AuthError` has too. */
function isRefusal(error: unknown): boolean {
  const { code, status, statusCode } = Object(error);
  return code === 16 || code === 7 || [status, statusCode].some((http) => http === 401 || http === 403);
}

/** Builds the rate-limited way from credentials to a session. */
export function createLogin(
  families: Families,
  check: LoginCheck,
  limits: LoginLimits | undefined,
  logger: Logger,
): (request: LoginRequest, call: Call, cookies: SessionCookies | undefined) => Promise<TokenPair> {
  parseFunction("authRoutes: login", check);
  const attempts = new Attempts(families.settings, limits);
  const { timeout } = families.settings;
  let hasWarned = false;

  async function identify(request: LoginRequest, useUp: () => void): Promise<SessionUser> {
    async function judge(deadline: Deadline): Promise<SessionUser> {
      try {
        const user = await check(request, deadline);
        if (user) return user;
        throw new AuthError("LOGIN_FAILED");
      } catch (error) {
        if (isRefusal(error)) useUp();
        throw error;
      }
    }
    try {
      return await withDeadline(timeout, "CALLBACK_TIMEOUT", judge);
    } catch (error) {
      if (error instanceof AuthError && error.cause === undefined) throw error;
      const cause = redact(describeError(error), [request.password, ...Object.values(request.parameters)]);
      throw new AuthError(asAuthError(error, "CALLBACK_FAILED").reason, { cause });
    }
  }

  return async (request, call, cookies) => {
    if (request.username.length > MAX_USERNAME_LENGTH) throw new AuthError("LOGIN_FAILED");
    const account = attempts.accountOf(request.username);
    const { address } = call;
    if (!address && !account && !hasWarned) {
      hasWarned = true;
      logger.warn({}, "logins with no user name and no address are not limited; give Connect connectionValues");
    }
    try {
      if (address) await attempts.countAddress(address);
      const attempt = (useUp = () => {}) => signIn(families, () => identify(request, useUp), call, cookies);
      return await (account ? attempts.spend(account, attempt) : attempt());
    } catch (error) {
      const refusal = asAuthError(error, "CALLBACK_FAILED");
      // People type passwords into the name field, so the trail gets only the hash that ties attempts together.
      families.note("login", { account }, call, refusal);
      throw refusal;
    }
  };
}
