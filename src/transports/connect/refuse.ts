import type { DescMethod } from "@bufbuild/protobuf";
import { ConnectError, createConnectRouter, createContextKey, createContextValues } from "@connectrpc/connect";
import type { UniversalHandler, UniversalServerRequest, UniversalServerResponse } from "@connectrpc/connect/protocol";
import type { Admission } from "../../gate/admission.js";
import { downstreamRefusal } from "../../gate/downstream.js";
import { AuthError } from "../../model/errors.js";
import { HANDLED_HEADER } from "../../model/wire.js";
import { errorInfo, PROTOCOL_HEADER, RPC_CODES, refusalHeaders } from "../refusal.js";

export function toConnectError(error: AuthError, handled: boolean): ConnectError {
  const converted = new ConnectError(error.message, RPC_CODES[error.code], refusalHeaders(error, handled));
  converted.details.push(errorInfo(error));
  return converted;
}

/** What a client may see of a handler's throw. An error from a further call must not claim that this one never ran. */
export function fromHandler(error: unknown, admission?: Admission): unknown {
  if (error instanceof AuthError) return toConnectError(admission?.withChallenge(error) ?? error, true);
  if (!(error instanceof ConnectError)) return error;
  const fault = downstreamRefusal(admission, error.code, (name) => error.metadata.get(name));
  error.metadata.delete(HANDLED_HEADER);
  // Connect's clients put a response's own headers there. Sent on, they garble the answer, or make Node throw.
  if (error.metadata.has("content-type") || error.metadata.has("connection")) {
    for (const name of [...error.metadata.keys()]) if (PROTOCOL_HEADER.test(name)) error.metadata.delete(name);
  }
  return fault ? toConnectError(fault, true) : error;
}

const REFUSAL = createContextKey<ConnectError | undefined>(undefined);

/** A client that is still sending would see a reset in place of the refusal, so this much is read and dropped. */
const MAX_DISCARDED_BYTES = 64 * 1024 * 1024;

async function discard(body: UniversalServerRequest["body"]): Promise<void> {
  if (typeof body !== "object" || body === null || !(Symbol.asyncIterator in body)) return;
  let size = 0;
  for await (const chunk of body as AsyncIterable<Uint8Array>) {
    size += chunk.length;
    if (size > MAX_DISCARDED_BYTES) return;
  }
}

/**
 * Answers refusals of one method in whichever protocol the request speaks. It has a router of its own, which is shown
 * neither body nor query, so nothing of a refused call is parsed and none of the user's interceptors runs.
 */
export function refuser(
  method: DescMethod,
): (request: UniversalServerRequest, refusal: AuthError) => Promise<UniversalServerResponse> {
  let handler: UniversalHandler | undefined;
  return async (request, refusal) => {
    handler ??= createConnectRouter({
      interceptors: [() => (call) => Promise.reject(call.contextValues.get(REFUSAL))],
    }).rpc(method, (() => {}) as never).handlers[0] as UniversalHandler;
    const error = toConnectError(refusal, false);
    const contentType = request.header.get("content-type");
    discard(request.body).catch(() => {});
    const response = await handler({
      httpVersion: request.httpVersion,
      method: request.method,
      signal: request.signal,
      url: "http://refused.invalid/?encoding=proto",
      header: new Headers(contentType === null ? {} : { "content-type": contentType }),
      body: { [Symbol.asyncIterator]: () => ({ next: () => Promise.reject(error) }) },
      contextValues: createContextValues().set(REFUSAL, error),
    });
    const header = new Headers(response.header);
    header.set("cache-control", "no-store");
    return { ...response, header };
  };
}
