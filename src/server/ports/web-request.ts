import type { DescMethod } from "@bufbuild/protobuf";
import { Code, ConnectError, type ContextKey, createContextKey } from "@connectrpc/connect";
import { isThenable } from "../../model/deadline.js";
import { AuthError } from "../../model/errors.js";
import { toConnectError } from "../../transports/connect/refuse.js";
import { breakOff } from "../../transports/http/answer.js";
import { isEventStream } from "../../transports/http/open-request.js";
import { streamsInput, streamsOutput } from "../../transports/method-kind.js";
import type { NodeResponse } from "../../transports/node-request.js";
import type { Implementation } from "../../transports/router.js";
import { reportEnding } from "../layers/on-http.js";
import type { InFlight } from "./in-flight.js";
import { ANSWER_TOO_SLOW, LINGER } from "./port.js";

/** A request in flight on the HTTP port. */
export class WebRequest implements InFlight {
  /** Dropped once it has closed, since Connect's abort reason holds this object until a full collection. */
  response: NodeResponse | undefined;
  /** What its path names, which middleware may change. */
  method: DescMethod | undefined;
  /** Set while it is an RPC stream. */
  streamedAt: number | undefined;
  /** Set once an RPC's handler has been reached. */
  #isRpc = false;
  #controller: AbortController | undefined;
  #writing: NodeJS.Timeout | undefined;
  #refusal: Error | undefined;
  #interrupt: ((refusal: Error) => void) | undefined;

  constructor(response: NodeResponse) {
    this.response = response;
  }

  /** A signal that aborts if the request closes before it has been answered. */
  makeSignal(): AbortSignal {
    this.#controller = new AbortController();
    if (!this.response) this.#cancel();
    return this.#controller.signal;
  }

  /** Whether it was ended by its write timeout or a shutdown, so that no handler may start. */
  get isEnded(): boolean {
    return this.#refusal !== undefined;
  }

  /** Ends the request unless it is answered in time, or is a stream. */
  limitWriting(timeout: number): void {
    // Until a header has been set, HTTP/1.1 does not keep those that `writeHead` is given for `getHeader` to find.
    this.response?.setHeader("content-type", "");
    this.response?.removeHeader("content-type");
    this.#writing = setTimeout(() => {
      const { response, method } = this;
      if (!response || (method ? method.methodKind !== "unary" : this.#isEventStream())) return;
      reportEnding(response, method ? "deadline_exceeded" : 504);
      this.#refusal = new ConnectError(ANSWER_TOO_SLOW, Code.DeadlineExceeded);
      this.#interrupt?.(this.#refusal);
      // A plain handler may yet write, which would throw had we answered in its place. And a client may not be reading.
      const cut = () => response.destroy("stream" in response ? new Error(ANSWER_TOO_SLOW) : undefined);
      if (method) this.#writing = setTimeout(cut, LINGER).unref();
      else cut();
    }, timeout).unref();
  }

  closed(): void {
    clearTimeout(this.#writing);
    if (!this.response?.writableEnded) this.#cancel();
    this.response = undefined;
  }

  activeAt(): number | undefined {
    // Server-sent events never finish, and their client reconnects by itself.
    return this.response?.headersSent && this.#isEventStream() ? Number.NEGATIVE_INFINITY : this.streamedAt;
  }

  end(): void {
    this.#refusal = toConnectError(new AuthError("GATE_CLOSED"), true);
    if (this.#isRpc) this.#interrupt?.(this.#refusal);
    else if (this.response) breakOff(this.response);
  }

  /** Waits for one step of an RPC's handler, unless the request is ended first. Connect then aborts its signal. */
  step<T>(work: () => T | Promise<T>): T | Promise<T> {
    this.#isRpc = true;
    if (this.#refusal) throw this.#refusal;
    const result = work();
    if (!isThenable(result)) return result;
    return new Promise<T>((resolve, reject) => {
      this.#interrupt = reject;
      result.then(resolve, reject);
    });
  }

  /** The reason is of the kind that Connect's adapter gives: a `ConnectError` for a reset, and else an `AbortError`. */
  #cancel(): void {
    const request = this.response?.req;
    const isReset = request && "stream" in request && request.stream.rstCode;
    const code = isReset ? Code.Canceled : request?.errored ? Code.Aborted : undefined;
    this.#controller?.abort(code && new ConnectError("the client left", code));
  }

  #isEventStream(): boolean {
    return isEventStream(this.response?.getHeader("content-type"));
  }
}

export const WEB_REQUEST: ContextKey<WebRequest | undefined> = createContextKey<WebRequest | undefined>(undefined);

async function* noteMessages(input: AsyncIterable<unknown>, request: WebRequest, method: DescMethod) {
  for await (const message of input) {
    request.streamedAt = performance.now();
    yield message;
  }
  // An upload that is complete only waits for its answer, like any call.
  if (!streamsOutput(method)) request.streamedAt = undefined;
}

/** Lets a shutdown end a Connect method without its handler's help, whoever the caller is. */
export function interruptible(method: DescMethod, inner: Implementation): Implementation {
  const begin: (...call: Parameters<Implementation>) => [WebRequest, () => unknown] = (input, context) => {
    const request = context.values.get(WEB_REQUEST) as WebRequest;
    if (method.methodKind !== "unary") request.streamedAt = performance.now();
    const noted = streamsInput(method) ? noteMessages(input as AsyncIterable<unknown>, request, method) : input;
    return [request, () => inner(noted, context)];
  };
  if (!streamsOutput(method)) {
    return (input, context) => {
      const [request, run] = begin(input, context);
      return request.step(run);
    };
  }
  return async function* (input, context) {
    const [request, run] = begin(input, context);
    const output = (run() as AsyncIterable<unknown>)[Symbol.asyncIterator]();
    try {
      for (;;) {
        const next = await request.step(() => output.next());
        if (next.done) return;
        request.streamedAt = performance.now();
        yield next.value;
      }
    } finally {
      // Not awaited: a handler that is stuck would hold the answer up.
      output.return?.().catch(() => {});
    }
  };
}
