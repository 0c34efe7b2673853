import { CallerKind } from "../../gen/sallyport/v1/identity_pb.js";
import { ambient, inboundFromHeaders, toRequestId } from "../model/call.js";
import {
  type AuthorizationInit,
  type Caller,
  type Claims,
  type IdentityInit,
  toAuthorization,
  toIdentity,
} from "../model/caller.js";
import { createCaller, credentialIdsOf } from "../model/verified-caller.js";
import { checkOptions, isRecord, parseFunction } from "../options/parse.js";

/** Whom tests get when they name nobody. The `.test` domain never resolves (RFC 6761). */
export const TEST_IDENTITY = { issuer: "https://issuer.test", subject: "test-user" } as const;

/** The fields of a caller's identity and authorization, side by side. */
export interface TestCallerInit extends IdentityInit, AuthorizationInit {
  readonly claims?: Claims;
  readonly expiresAt?: Date;
}

/** Builds a frozen caller, as a gate would, without any credential. */
export function testCaller(init: TestCallerInit = {}): Caller {
  const fields = Object.keys({ ...toIdentity(TEST_IDENTITY), ...toAuthorization(), claims: {}, expiresAt: {} });
  checkOptions("testCaller", init, fields.filter((field) => field !== "$typeName") as (keyof TestCallerInit)[]);
  const { subject = TEST_IDENTITY.subject, issuer = TEST_IDENTITY.issuer, kind = CallerKind.USER } = init;
  const { claims = {}, expiresAt } = init;
  if (!isRecord(claims)) throw new TypeError("testCaller: claims must be an object");
  if (expiresAt !== undefined && !(expiresAt instanceof Date && Number.isFinite(expiresAt.getTime()))) {
    throw new TypeError("testCaller: expiresAt must be a Date");
  }
  return createCaller({
    identity: toIdentity({ ...init, subject, issuer, kind }),
    authorization: toAuthorization(init),
    // A copy, since a caller's claims are frozen and the test may go on to change its own.
    claims: structuredClone(claims),
    expiresAt,
  });
}

/**
 * Runs a function as one call, so that `currentCaller()` gives this caller in all that it starts. `undefined` makes the
 * call anonymous. No gate is asked and no rule is applied.
 */
export function runAs<T>(who: Caller | TestCallerInit | undefined, work: () => T): T {
  parseFunction("runAs: work", work);
  const isCaller = isRecord(who) && credentialIdsOf(who as unknown as Caller) !== undefined;
  const caller = who === undefined || isCaller ? (who as Caller | undefined) : testCaller(who as TestCallerInit);
  const request = inboundFromHeaders(new Headers());
  return ambient.run({ request, caller, requestId: toRequestId(undefined), address: undefined }, work);
}
