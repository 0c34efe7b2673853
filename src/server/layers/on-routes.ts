import type { DescMethod } from "@bufbuild/protobuf";
import { Code, ConnectError, type HandlerContext } from "@connectrpc/connect";
import type { UniversalHandler, UniversalServerRequest, UniversalServerResponse } from "@connectrpc/connect/protocol";
import { mapFailure } from "../../model/deadline.js";
import { REASON_HEADER } from "../../model/wire.js";
import { pathOf } from "../../policy/rulebook.js";
import { admissionOf } from "../../transports/context.js";
import { streamsOutput } from "../../transports/method-kind.js";
import { type Implementation, type Routes, routerOver } from "../../transports/router.js";
import { codeName, isAbort, isAnswer, masked } from "../codes.js";
import { type Layer, Passage } from "./exchange.js";

/** Wraps every method of `routes`. One that is not implemented says so. */
export function wrapMethods(
  routes: Routes,
  wrap: (method: DescMethod, inner: Implementation) => Implementation,
): Routes {
  return (router) =>
    routes(
      routerOver(router.handlers, (method, implementation, options) => {
        const unimplemented = () => {
          throw new ConnectError(`${method.parent.typeName}.${method.name} is not implemented`, Code.Unimplemented);
        };
        router.rpc(method, wrap(method, implementation ?? unimplemented) as never, options);
      }),
    );
}

/** Looks the caller up once it is asked for. A call that no gate let in has none. */
function callerFinder(context: HandlerContext): Passage["findCaller"] {
  return () => {
    try {
      return admissionOf(context).caller;
    } catch {
      return undefined;
    }
  };
}

/** Connect and `addRoutes` both answer an unknown throw without a word to anyone, so it is caught before them. */
function recoverMethod(layers: readonly Layer[], method: DescMethod, inner: Implementation): Implementation {
  const enter = (context: HandlerContext) => {
    const passage = Passage.current(layers);
    if (passage?.transport === "connect") passage.findCaller = callerFinder(context);
    return (error: unknown) => {
      const failed = passage?.recovers && !isAnswer(error) && !isAbort(error, context.signal);
      if (failed) passage.recover(error);
      const sent = failed ? masked(error, passage.keepsMessages) : error;
      if (passage?.transport === "connect" && sent instanceof ConnectError) {
        passage.result ??= { status: codeName(sent.code), reason: sent.metadata.get(REASON_HEADER) ?? undefined };
      }
      return sent;
    };
  };
  if (streamsOutput(method)) {
    return async function* (input, context) {
      const toSent = enter(context);
      try {
        yield* inner(input, context) as AsyncIterable<unknown>;
      } catch (error) {
        throw toSent(error);
      }
    };
  }
  return (input, context) => mapFailure(() => inner(input, context), enter(context));
}

/** The flags of the envelope that ends a Connect stream and a gRPC-Web response. */
const END_FLAGS = 0x02 | 0x80;

/**
 * The result of a call whose method did not throw. The gate and Connect itself answer without running the method, and
 * all but gRPC put that answer in the last chunk of the body. It is too short to have been compressed.
 */
function resultOf({ status, header, trailer }: UniversalServerResponse, last: Uint8Array | undefined) {
  const isEnveloped = /^application\/(connect\+|grpc-web)/.test(header?.get("content-type") ?? "");
  const isEnding = isEnveloped ? ((last?.[0] ?? 0) & END_FLAGS) !== 0 : status !== 200;
  const text = last && isEnding ? Buffer.from(last.subarray(0, 2048)).toString("latin1") : "";
  const number = trailer?.get("grpc-status") ?? /grpc-status: ?(\d+)/.exec(text)?.[1];
  const name = /"code":"(\w+)"/.exec(text)?.[1] ?? (status === 200 ? "ok" : status);
  const reason =
    header?.get(REASON_HEADER) ?? trailer?.get(REASON_HEADER) ?? /sallyport-reason[":[ ]+(\w+)/.exec(text)?.[1];
  return { status: number === undefined ? name : codeName(Number(number)), reason };
}

/** Connect runs a streaming method only as the body is read, which the adapter does outside of the passage. */
function followBody(passage: Passage, response: UniversalServerResponse, end: () => void): AsyncIterable<Uint8Array> {
  const source = (response.body as AsyncIterable<Uint8Array>)[Symbol.asyncIterator]();
  let last: Uint8Array | undefined;
  const read = () => source.next();
  const note = (next: IteratorResult<Uint8Array>) => {
    if (!next.done) last = next.value;
    else {
      passage.result ??= resultOf(response, last);
      end();
    }
    return next;
  };
  const iterator: AsyncIterator<Uint8Array> = {
    next: () => passage.run(read).then(note),
    throw: (error) => passage.run(() => source.throw?.(error) ?? Promise.reject(error)),
    async return() {
      end();
      return (await passage.run(() => source.return?.())) ?? { done: true, value: undefined };
    },
  };
  return { [Symbol.asyncIterator]: () => iterator };
}

/** Whether this is a good answer to a unary call of Connect's own protocol, which nothing in its body can undo. */
function isPlainSuccess({ status, header }: UniversalServerResponse): boolean {
  return status === 200 && /^application\/(proto|json)$/.test(header?.get("content-type") ?? "");
}

const OK = { status: "ok", reason: undefined };

/** Ends the passage once it is known how the call ended. */
function follow(passage: Passage, response: UniversalServerResponse): UniversalServerResponse {
  const end = () => passage.end("canceled");
  if (isPlainSuccess(response)) passage.result ??= OK;
  else if (response.body) return { ...response, body: followBody(passage, response, end) };
  else passage.result = resultOf(response, undefined);
  end();
  return response;
}

function layerHandler(layers: readonly Layer[], inner: UniversalHandler): UniversalHandler {
  const path = pathOf(inner.method);
  async function begin(request: UniversalServerRequest): Promise<UniversalServerResponse> {
    const added = new Headers();
    const passage = new Passage(layers, "connect", path, {
      header: (name) => request.header.get(name) ?? undefined,
      setRequestHeader: (name, value) => request.header.set(name, value),
      setResponseHeader: (name, value) => added.set(name, value),
    });
    passage.start();
    request.signal.addEventListener("abort", () => passage.end("canceled"), { once: true });
    const response = await passage.run(() => inner(request));
    // The same object, since a streaming method may still add to it.
    const header = response.header ?? new Headers();
    for (const [name, value] of added) header.set(name, value);
    return follow(passage, { ...response, header });
  }
  const handler = (request: UniversalServerRequest) => {
    // A request that came through the same layers as HTTP middleware goes on as one passage.
    const passage = Passage.current(layers);
    if (passage?.transport !== "http" || !passage.method.endsWith(path)) return begin(request);
    passage.transport = "connect";
    passage.method = path;
    return inner(request).then((response) => follow(passage, response));
  };
  return Object.assign(handler, inner);
}

export function layersRoutes(layers: readonly Layer[], routes: Routes): Routes {
  const recovering = wrapMethods(routes, (method, inner) => recoverMethod(layers, method, inner));
  return (router) => {
    const first = router.handlers.length;
    recovering(router);
    router.handlers.push(...router.handlers.splice(first).map((handler) => layerHandler(layers, handler)));
  };
}
