import { Code, ConnectError } from "@connectrpc/connect";
import { AuthError } from "../model/errors.js";
import { REASON_HEADER } from "../model/wire.js";

/** Every code of gRPC and Connect, in the order of their numbers, with its HTTP status. */
export const HTTP_STATUSES: ReadonlyMap<string, number> = new Map([
  ["ok", 200],
  ["canceled", 499],
  ["unknown", 500],
  ["invalid_argument", 400],
  ["deadline_exceeded", 504],
  ["not_found", 404],
  ["already_exists", 409],
  ["permission_denied", 403],
  ["resource_exhausted", 429],
  ["failed_precondition", 400],
  ["aborted", 409],
  ["out_of_range", 400],
  ["unimplemented", 501],
  ["internal", 500],
  ["unavailable", 503],
  ["data_loss", 500],
  ["unauthenticated", 401],
]);

const NAMES = [...HTTP_STATUSES.keys()];

export const INTERNAL_MESSAGE = "internal error";

export function codeName(code: number): string {
  return NAMES[code] ?? "unknown";
}

/** Whether a code says that the server broke. The message that comes with one is not for clients. */
export function isFault(code: number): boolean {
  return HTTP_STATUSES.get(codeName(code)) === 500;
}

/** The errors and trailers that an upstream sent. They are its answer, whatever their code. */
export const relayed: WeakSet<object> = new WeakSet();

/** Whether a throw is a handler's answer, as opposed to its failure. */
export function isAnswer(error: unknown): boolean {
  if (relayed.has(error as object)) return true;
  if (error instanceof AuthError) return error.code !== "internal";
  return error instanceof ConnectError && !isFault(error.code);
}

/** What a client may see of a failure. A refusal's text is fixed, and a `ConnectError` keeps only its code, unless asked. */
export function masked(error: unknown, keepMessages = false): AuthError | ConnectError {
  if (error instanceof AuthError) return error;
  if (!(error instanceof ConnectError)) return new ConnectError(INTERNAL_MESSAGE, Code.Internal);
  return keepMessages || error.metadata.has(REASON_HEADER) ? error : new ConnectError(INTERNAL_MESSAGE, error.code);
}

/** Whether a request ended with a 5xx, or with a code that stands for one. Any client can ask for a method that is missing. */
export function isServerError(status: number | string): boolean {
  if (status === "unimplemented") return false;
  return (typeof status === "number" ? status : (HTTP_STATUSES.get(status) ?? 500)) >= 500;
}

/** Whether a throw only says that the call was cancelled. */
export function isAbort(error: unknown, signal: AbortSignal): boolean {
  return signal.aborted && (error === signal.reason || (error instanceof Error && error.name === "AbortError"));
}
