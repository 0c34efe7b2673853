import type { Caller } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { CallValues, type ContextKey, type ContextValues } from "./context-values.js";

/** Whom a call is made for: a caller that a gate verified, or `"self"` for the service itself. */
export type Principal = Caller | "self";

/** Call options that Connect and grpc-js clients both take, and hand to their interceptors. */
export interface PrincipalOptions {
  readonly contextValues: ContextValues;
  /** Never set. grpc-js's types want one member that they know. */
  readonly deadline?: undefined;
}

const PRINCIPAL: ContextKey<Principal | undefined> = { id: Symbol("sallyport principal"), defaultValue: undefined };

/** Says whom one call through a `serviceInterceptor` is made for. Pass it as the call's options. */
export function callAs(principal: Principal | undefined): PrincipalOptions {
  return { contextValues: new CallValues().set(PRINCIPAL, namedPrincipal(principal)) };
}

/** A lost principal must not fall back to the client's, which may be `"self"`. */
export function namedPrincipal(principal: Principal | undefined): Principal {
  if (principal === undefined) throw new AuthError("CALLER_MISSING");
  return principal;
}

/** The principal that `callAs` put in a call's options, if any. */
export function principalIn(options: object): Principal | undefined {
  return (options as Partial<PrincipalOptions>).contextValues?.get(PRINCIPAL);
}
