import type { DescMethod } from "@bufbuild/protobuf";
import type { HandlerContext } from "@connectrpc/connect";
import type { Metadata, ServerDuplexStream } from "@grpc/grpc-js";
import { valuesFor } from "../context.js";
import { admissionOfCall } from "./guarded-call.js";

/** What the four kinds of grpc-js call have between them. */
export type AnyCall = ServerDuplexStream<unknown, unknown> & { request?: unknown };

function toHeaders(metadata: Metadata): Headers {
  const headers = new Headers();
  for (const [name, values] of Object.entries(metadata.toJSON())) {
    for (const value of values) headers.append(name, Buffer.isBuffer(value) ? value.toString("base64") : value);
  }
  return headers;
}

/**
 * The parts of a handler's context that are made when they are first read. A signal, its abort and three `Headers`
 * cost more than the gate does, and most handlers read none of them.
 */
export class ContextParts {
  readonly call: AnyCall;
  readonly deadline: number;
  /** Each is `undefined` until the handler reads it. */
  signal: AbortSignal | undefined;
  requestHeader: Headers | undefined;
  responseHeader: Headers | undefined;
  responseTrailer: Headers | undefined;
  /** A copy, since an interceptor may go on changing its own. */
  readonly #metadata: Metadata;
  #controller: AbortController | undefined;
  #ending: "late" | "in time" | undefined;

  constructor(call: AnyCall) {
    this.call = call;
    this.deadline = Number(call.getDeadline());
    this.#metadata = call.metadata.clone();
    call.on("cancelled", () => {
      this.#ending ??= Date.now() >= this.deadline ? "late" : "in time";
      this.#abortIfEnded();
    });
  }

  makeRequestHeader(): Headers {
    return toHeaders(this.#metadata);
  }

  makeSignal(): AbortSignal {
    this.#controller = new AbortController();
    this.#abortIfEnded();
    return this.#controller.signal;
  }

  #abortIfEnded(): void {
    if (this.#ending === "late") this.#controller?.abort(new DOMException("the deadline passed", "TimeoutError"));
    else if (this.#ending) this.#controller?.abort(new DOMException("the call ended", "AbortError"));
  }
}

const PARTS = Symbol("sallyport context");
type Backed = { readonly [PARTS]: ContextParts };
type LazyName = "signal" | "requestHeader" | "responseHeader" | "responseTrailer";

function lazy<Name extends LazyName>(name: Name, make: (parts: ContextParts) => ContextParts[Name]) {
  const descriptor: PropertyDescriptor = {
    enumerable: true,
    configurable: true,
    get(this: Backed) {
      const parts = this[PARTS];
      parts[name] ??= make(parts);
      return parts[name];
    },
    set(this: Backed, value: ContextParts[Name]) {
      this[PARTS][name] = value;
    },
  };
  return [name, descriptor] as const;
}

function url(this: Backed): string {
  const { call } = this[PARTS];
  return `${call.getAuthContext().transportSecurityType ? "https" : "http"}://${call.getHost()}${call.getPath()}`;
}

/**
 * Own properties, so that `{ ...context }` copies them. All contexts share the functions: V8 keeps an object literal's
 * getters in its old generation, from where they would hold each call in memory until a full collection.
 */
const ACCESSORS = [
  ["url", { enumerable: true, configurable: true, get: url }] as const,
  lazy("signal", (parts) => parts.makeSignal()),
  lazy("requestHeader", (parts) => parts.makeRequestHeader()),
  lazy("responseHeader", () => new Headers()),
  lazy("responseTrailer", () => new Headers()),
];

/** What Connect would give the handler of this call. */
export function handlerContext(method: DescMethod, parts: ContextParts): HandlerContext {
  const { call, deadline } = parts;
  const context: Omit<HandlerContext, LazyName | "url"> = {
    method,
    service: method.parent,
    protocolName: "grpc",
    requestMethod: "POST",
    timeoutMs: () => (Number.isFinite(deadline) ? deadline - Date.now() : undefined),
    values: valuesFor(admissionOfCall(call)),
  };
  Object.defineProperty(context, PARTS, { value: parts });
  for (const [name, descriptor] of ACCESSORS) Object.defineProperty(context, name, descriptor);
  return context as HandlerContext;
}
