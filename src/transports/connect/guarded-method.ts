import type { DescMethod } from "@bufbuild/protobuf";
import type { HandlerContext } from "@connectrpc/connect";
import type { Admission } from "../../gate/admission.js";
import { andThen, mapFailure } from "../../model/deadline.js";
import type { AuthError } from "../../model/errors.js";
import { admissionOf } from "../context.js";
import type { Implementation } from "../router.js";
import { fromHandler, toConnectError } from "./refuse.js";

/** Wraps an implementation with the checks on its messages, and ends it when the gate ends its stream. */
export function guardMethod(method: DescMethod, implementation: Implementation): Implementation {
  if (method.methodKind === "unary") {
    return (message, context) => {
      const admission = admissionOf(context);
      return andThen(admission.admitMessage(message), (refusal) => {
        if (refusal) throw toConnectError(refusal, false);
        return mapFailure(
          () => implementation(message, context),
          (error) => fromHandler(error, admission),
        );
      });
    };
  }
  if (method.methodKind === "client_streaming") {
    return async (input, context) => {
      const stream = new GuardedStream(context);
      try {
        const messages = await stream.openInput(input as AsyncIterable<unknown>);
        return await stream.step(() => implementation(messages, stream.context));
      } finally {
        stream.close();
      }
    };
  }
  return async function* (input, context) {
    const stream = new GuardedStream(context);
    let output: AsyncIterator<unknown> | undefined;
    try {
      const request =
        method.methodKind === "bidi_streaming"
          ? await stream.openInput(input as AsyncIterable<unknown>)
          : await stream.admit(input);
      const iterator = await stream.step(() =>
        (implementation(request, stream.context) as AsyncIterable<unknown>)[Symbol.asyncIterator](),
      );
      output = iterator;
      // A client that reads nothing leaves this generator paused at its `yield`, so the handler's is closed directly.
      stream.context.signal.addEventListener("abort", () => stream.release(iterator), { once: true });
      for (;;) {
        const next = await stream.step(() => iterator.next());
        if (next.done) return;
        yield next.value;
      }
    } finally {
      stream.close();
      if (output) stream.release(output);
    }
  };
}

/** One streaming call. A refusal aborts the handler's signal and wins over whatever the handler is waiting for. */
class GuardedStream {
  readonly context: HandlerContext;
  readonly #admission: Admission;
  readonly #controller = new AbortController();
  readonly #waiting = new Set<(error: unknown) => void>();
  readonly #unwatch: () => void;
  #refusal: unknown;
  #started = false;

  constructor(context: HandlerContext) {
    this.#admission = admissionOf(context);
    this.context = { ...context, signal: this.#controller.signal };
    this.#unwatch = this.#admission.watch((refusal) => this.#refuse(refusal));
    const onAbort = () => this.#abort(context.signal.reason);
    if (context.signal.aborted) onAbort();
    else context.signal.addEventListener("abort", onAbort, { once: true });
  }

  close(): void {
    this.#unwatch();
  }

  /** Runs handler code as this call, until it settles or the stream is refused. */
  step<T>(work: () => T | Promise<T>): Promise<T> {
    this.#started = true;
    return this.#race(async () => {
      try {
        return await this.#admission.run(work);
      } catch (error) {
        throw this.#refusal ?? fromHandler(error, this.#admission);
      }
    });
  }

  /** Lets the handler's generator run its `finally` blocks. */
  release(iterator: AsyncIterator<unknown>): void {
    this.#admission.run(async () => iterator.return?.()).catch(() => {});
  }

  async admit<T>(message: T): Promise<T> {
    const refusal = await this.#admission.admitMessage(message);
    if (refusal) this.#refuse(refusal);
    if (this.#refusal) throw this.#refusal;
    return message;
  }

  /** The request stream, checked message by message. Under a rule that reads messages, it waits for the first. */
  async openInput(input: AsyncIterable<unknown>): Promise<AsyncIterable<unknown>> {
    const source = input[Symbol.asyncIterator]();
    const read = () => this.#race(() => source.next());
    const first = this.#admission.needsMessage ? await read() : undefined;
    if (first) await this.admit(first.value);
    const admit = (message: unknown) => this.admit(message);
    return (async function* () {
      if (first?.done) return;
      if (first) yield first.value;
      for (let next = await read(); !next.done; next = await read()) yield await admit(next.value);
    })();
  }

  /** `Promise.race` against a promise that may never settle would keep every message of a long stream. */
  #race<T>(work: () => Promise<T>): Promise<T> {
    return new Promise((resolve, reject) => {
      if (this.#refusal) return reject(this.#refusal);
      this.#waiting.add(reject);
      work()
        .then(resolve, reject)
        .finally(() => this.#waiting.delete(reject));
    });
  }

  #refuse(refusal: AuthError): void {
    this.#abort(toConnectError(refusal, this.#started));
  }

  /** Connect leaves it to a handler to stop at its deadline. One that carried on would no longer be watched. */
  #abort(reason: unknown): void {
    this.#refusal ??= reason;
    for (const reject of this.#waiting) reject(this.#refusal);
    this.close();
    this.#admission.run(() => this.#controller.abort(reason));
  }
}
