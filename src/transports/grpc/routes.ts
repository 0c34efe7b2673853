import { once } from "node:events";
import type { DescMethod } from "@bufbuild/protobuf";
import { type MethodDefinition, type Server, type StatusObject, type sendUnaryData, status } from "@grpc/grpc-js";
import { isThenable, orElse } from "../../model/deadline.js";
import { pathOf } from "../../policy/rulebook.js";
import { type Implementation, type Routes, routerOver } from "../router.js";
import { methodDefinition } from "./definition.js";
import { type AnyCall, LazyContext } from "./handler-context.js";
import { grpcStatus, toMetadata } from "./status.js";

/** A method's own form for grpc-js, in the options of `router.rpc`. It takes the place of the implementation there. */
export const NATIVE: unique symbol = Symbol("sallyport grpc-js method");

export interface NativeMethod {
  readonly definition: MethodDefinition<unknown, unknown>;
  readonly handler: (call: AnyCall, callback?: sendUnaryData<unknown>) => void;
}

/**
 * Serves Connect-style routes on a grpc-js server, with deadlines, cancellation, headers and back-pressure. The
 * server's `grpcInterceptor` guards them. Connect's own interceptors cannot run here, so passing any is an error.
 */
export function addRoutes(server: Server, routes: Routes): void {
  routes(
    routerOver([], (method, implementation, options) => {
      if (options?.interceptors?.length) throw new TypeError(`addRoutes: ${pathOf(method)} has Connect interceptors`);
      const native = (options as { [NATIVE]?: NativeMethod } | undefined)?.[NATIVE];
      if (native) return server.addService({ method: native.definition }, { method: native.handler });
      const handler = (call: AnyCall, callback?: sendUnaryData<unknown>) =>
        serve(method, implementation, call, callback);
      server.addService({ method: methodDefinition(method) }, { method: implementation ? handler : unimplemented });
    }),
  );
}

function unimplemented(call: AnyCall, callback?: sendUnaryData<unknown>): void {
  fail(call, callback, { code: status.UNIMPLEMENTED, details: `${call.getPath()} is not implemented` });
}

export function fail(call: AnyCall, callback: sendUnaryData<unknown> | undefined, result: Partial<StatusObject>): void {
  if (callback) callback(result);
  else call.emit("error", result);
}

/** It makes a promise only for a handler that does, since each one costs while the current caller is tracked. */
function serve(
  method: DescMethod,
  implementation: Implementation | undefined,
  call: AnyCall,
  callback: sendUnaryData<unknown> | undefined,
): void {
  const { context, parts } = new LazyContext(method, call);
  let headersSent = false;
  const sendHeaders = () => {
    if (!headersSent) call.sendMetadata(toMetadata(parts.responseHeader ?? []));
    headersSent = true;
  };
  const sendOne = (message: unknown) => {
    // Without any, grpc-js sends its own before the message.
    if (parts.responseHeader) sendHeaders();
    callback?.(null, message, parts.responseTrailer && toMetadata(parts.responseTrailer));
  };
  const sendAll = async (messages: AsyncIterable<unknown>) => {
    for await (const message of messages) {
      context.signal.throwIfAborted();
      sendHeaders();
      if (!call.write(message)) await once(call, "drain", { signal: context.signal });
    }
    sendHeaders();
    call.end(toMetadata(parts.responseTrailer ?? []));
  };
  const answer = () => {
    const output = implementation?.(call.request ?? messagesOf(call, context.signal), context);
    if (!callback) return sendAll(output as AsyncIterable<unknown>);
    return isThenable(output) ? Promise.resolve(output).then(sendOne) : sendOne(output);
  };
  orElse(answer, (error) => {
    if (call.cancelled) return;
    const result = grpcStatus(error);
    try {
      if (!context.responseHeader.keys().next().done) sendHeaders();
      result.metadata.merge(toMetadata(context.responseTrailer));
    } catch {
      // A header that gRPC cannot carry must not keep the call from ending.
    }
    fail(call, callback, result);
  });
}

/** An upload that is cut throws the signal's reason, by which it is told from a failure of the handler. */
async function* messagesOf(call: AnyCall, signal: AbortSignal): AsyncIterable<unknown> {
  try {
    // Leaving a `for await` early must not destroy the call, which still has an answer to send.
    yield* call.iterator({ destroyOnReturn: false });
  } catch (error) {
    throw signal.aborted ? signal.reason : error;
  }
}
