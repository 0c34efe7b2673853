// Keeps a request valid after it was let in, on any HTTP adapter.
import type { Admission } from "../../gate/admission.js";
import type { Caller } from "../../model/caller.js";
import type { AuthError } from "../../model/errors.js";
import { guarded } from "../context.js";
import type { NodeRequest } from "../node-request.js";

/** A request of Node or of the Fetch API, or a framework's own that has one as `raw`. */
export type HttpRequest = NodeRequest | Request | { readonly raw: NodeRequest | Request };

/** How long a response is taken for a short one. Its handler may have just signed its caller out, or be answering its signal. */
const SHORT_RESPONSE = 100;

export function isEventStream(contentType: unknown): boolean {
  return /^text\/event-stream/i.test(String(contentType));
}

/** Nothing is watched until the handler asks for the signal or the response turns out to be a long one. */
export abstract class OpenRequest {
  readonly admission: Admission;
  #controller: AbortController | undefined;
  #cut: ((refusal: AuthError) => void) | undefined;
  #refusal: AuthError | undefined;
  #unwatch: (() => void) | undefined;
  #waiting: NodeJS.Timeout | undefined;
  #isListening = false;
  #ending: "answered" | "left" | undefined;

  constructor(admission: Admission) {
    this.admission = admission;
  }

  /** Has `closed` called when the response is over, at once if it is already. */
  protected abstract listenForClose(): void;

  get signal(): AbortSignal {
    if (!this.#controller) {
      this.#controller = new AbortController();
      if (this.#refusal || this.#ending === "left") this.#controller.abort(this.#refusal);
      else this.#watch(false);
    }
    return this.#controller.signal;
  }

  /** The response has begun, and goes on. `isStream` says that it is meant to, as events and WebSockets are. */
  keepValid(isStream: boolean, cut: (refusal: AuthError) => void): void {
    const begin = (isDownload: boolean) => {
      this.#cut = cut;
      if (this.#refusal) cut(this.#refusal);
      else this.#watch(isDownload && !this.#controller);
    };
    if (isStream || (this.#controller && !this.#refusal)) begin(false);
    else if (this.#listen()) this.#waiting = setTimeout(begin, SHORT_RESPONSE, true).unref();
  }

  closed(how: "answered" | "left"): void {
    if (this.#ending) return;
    this.#ending = how;
    this.#cut = undefined;
    clearTimeout(this.#waiting);
    this.#unwatch?.();
    if (how === "left") this.admission.run(() => this.#controller?.abort());
  }

  /** False if the response is over. */
  #listen(): boolean {
    if (!this.#isListening) this.listenForClose();
    this.#isListening = true;
    return this.#ending === undefined;
  }

  #watch(isDownload: boolean): void {
    this.admission.isDownload = isDownload;
    if (this.#listen()) this.#unwatch ??= this.admission.watch((refusal) => this.#end(refusal));
  }

  /** The handler hears first, so that it can still write a last word. */
  #end(refusal: AuthError): void {
    this.#refusal = refusal;
    this.admission.run(() => {
      this.#controller?.abort(refusal);
      this.#cut?.(refusal);
    });
  }
}

// Not a WeakMap: its value would point back at the request, which then outlives every minor collection.
const OPEN: unique symbol = Symbol("sallyport call");
type Marked = HttpRequest & { [OPEN]?: OpenRequest; raw?: Marked };

export function mark(request: NodeRequest | Request, open: OpenRequest): void {
  (request as Marked)[OPEN] = open;
}

export function openRequestOf(request: HttpRequest): OpenRequest | undefined {
  return (request as Marked)[OPEN] ?? (request as Marked).raw?.[OPEN];
}

/** The caller of a request that the gate let in, or `undefined` if it is anonymous. */
export function callerOf(request: HttpRequest): Caller | undefined {
  return guarded(openRequestOf(request)).admission.caller;
}

/**
 * Aborts, with the `AuthError`, whenever an RPC stream of this request's caller would be ended. If the client leaves
 * first, it aborts with an `AbortError`.
 */
export function signalOf(request: HttpRequest): AbortSignal {
  return guarded(openRequestOf(request), "signalOf").signal;
}
