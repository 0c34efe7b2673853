import { setTimeout as sleep } from "node:timers/promises";
import type { LoginRequest } from "../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import type { Call } from "../model/call.js";
import { type Deadline, withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError, describeError } from "../model/errors.js";
import type { Logger } from "../model/logger.js";
import { redact } from "../model/redact.js";
import { parseFunction } from "../options/parse.js";
import { watchRevocations } from "../stores/revocation-order.js";
import { Attempts, type LoginLimits } from "./attempts.js";
import type { SessionCookies } from "./cookies.js";
import type { Families } from "./families.js";
import type { SessionUser } from "./options.js";

/**
 * Checks a user's credentials, and returns `undefined` if they are wrong. It should take as long for an unknown user.
 * A throw is an outage and uses up no attempt, unless its code or status says unauthenticated or denied.
 */
export type LoginCheck = (
  request: LoginRequest,
  deadline: Deadline,
) => SessionUser | undefined | Promise<SessionUser | undefined>;

const MAX_USERNAME_LENGTH = 1024;
const MAX_CHECKS = 3;
const MAX_PAUSE = 2000;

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
  const { store, timeout, now, tolerance } = families.settings;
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

  /** A `revokeAll` during the check may have followed a change of password, which the check did not see. */
  async function login(
    identified: () => Promise<SessionUser>,
    call: Call,
    cookies?: SessionCookies,
  ): Promise<TokenPair> {
    let heeded = 0;
    for (let round = 0; round < MAX_CHECKS; round++) {
      const began = now();
      const isRecent = (cutoff: number) => cutoff > heeded && cutoff >= began - tolerance;
      const { result: user, revokedByOthers } = await watchRevocations(store, identified, isRecent);
      const { pair, id, cutoff } = await families.start(user, call);
      let stands = false;
      try {
        cookies?.assertFits(pair);
        stands = !(await revokedByOthers(families.key("subject", user.subject), cutoff));
      } finally {
        if (!stands) await families.end({ id });
      }
      if (stands) {
        families.note("login", { ...user, id }, call);
        return pair;
      }
      heeded = cutoff;
      // Two logins whose checks each end the user's other sessions would otherwise keep interrupting each other.
      await sleep(Math.random() * Math.min((now() - began) * 8, MAX_PAUSE));
    }
    throw new AuthError("CALLER_CHANGED", {
      cause: "the user was revoked during each check; one that revokes must do so itself, and not from a callback",
    });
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
      const attempt = (useUp = () => {}) => login(() => identify(request, useUp), call, cookies);
      return await (account ? attempts.spend(account, attempt) : attempt());
    } catch (error) {
      const refusal = asAuthError(error, "CALLBACK_FAILED");
      // People type passwords into the name field, so the trail gets only the hash that ties attempts together.
      families.note("login", { account }, call, refusal);
      throw refusal;
    }
  };
}
