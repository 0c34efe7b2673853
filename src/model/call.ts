import { AsyncResource } from "node:async_hooks";
import { randomUUID } from "node:crypto";
import { type AsyncSlot, createAsyncSlot } from "./async-slot.js";
import type { Caller } from "./caller.js";
import { AuthError } from "./errors.js";

/** A request as every transport presents it to the gate. Nothing in it is verified but the certificate. */
export interface Inbound {
  /** `/package.Service/Method`, or `GET /path` without its query. */
  readonly method: string;
  /** The HTTP verb. */
  readonly verb: string;
  /** A header by its lower-case name. Repeats are joined with a comma. */
  header(name: string): string | undefined;
  /** The host that the client asked for. */
  host(): string | undefined;
  /** The address at the other end of the socket. */
  peerAddress(): string | undefined;
  /** The client's certificate in DER, only if TLS verified it. */
  certificate(): Uint8Array | undefined;
  /** The values of a query parameter. Only plain HTTP has them. */
  query?(name: string): string[];
}

/** One call in progress. */
export interface Call {
  readonly request: Inbound;
  /** `undefined` for an anonymous call. */
  readonly caller: Caller | undefined;
  readonly requestId: string;
  /** The client's address, read through trusted proxies. */
  readonly address: string | undefined;
}

export const REQUEST_ID_HEADER = "x-request-id";

/** Whether a value is safe in any log or header. */
export function isRequestId(value: unknown): value is string {
  return typeof value === "string" && /^[\w.:=+/-]{1,128}$/.test(value);
}

/** Keeps such an incoming request id, and otherwise makes one. */
export function toRequestId(incoming: string | undefined): string {
  return isRequestId(incoming) ? incoming : randomUUID();
}

/** A request that is nothing but headers. */
export function inboundFromHeaders(headers: Pick<Headers, "get">): Inbound {
  const header = (name: string) => headers.get(name) ?? undefined;
  return {
    method: "",
    // The verb is not known, so cookies get the check that a write would.
    verb: "POST",
    header,
    host: () => header("host"),
    peerAddress: () => undefined,
    certificate: () => undefined,
  };
}

export const ambient: AsyncSlot<Call> = createAsyncSlot();

const outsideAnyCall = new AsyncResource("sallyport.detached");

/** Runs work that one call sets off on behalf of others, so that it is not taken for that call's. */
export function detached<T>(work: () => T): T {
  return outsideAnyCall.runInAsyncScope(work);
}

/** The caller of the call in progress. `undefined` for an anonymous call, outside any call, or with `ambient: false`. */
export function currentCaller(): Caller | undefined {
  return ambient.getStore()?.caller;
}

/** Returns the caller given, by default the current one, and refuses an anonymous call. */
export function requireCaller(caller: Caller | undefined = currentCaller()): Caller {
  if (caller) return caller;
  // Outside a call the context was lost. That is our fault, and must not sign the user out.
  throw new AuthError(ambient.getStore() ? "CREDENTIAL_MISSING" : "CALLER_MISSING");
}
