import type { DescMethod } from "@bufbuild/protobuf";
import type { HandlerContext } from "@connectrpc/connect";
import type { Metadata, ServerDuplexStream } from "@grpc/grpc-js";
import { valuesFor } from "../context.js";
import { admissionOfCall } from "./guarded-call.js";

/** What the four kinds of grpc-js call have between them. */
export type AnyCall = ServerDuplexStream<unknown, unknown> & { request?: unknown };

export function toHeaders(metadata: Metadata): Headers {
  const headers = new Headers();
  for (const [name, values] of Object.entries(metadata.toJSON())) {
    for (const value of values) headers.append(name, Buffer.isBuffer(value) ? value.toString("base64") : value);
  }
  return headers;
}

const LAZY = ["url", "signal", "requestHeader", "responseHeader", "responseTrailer"] as const;
type LazyName = (typeof LAZY)[number];
type Parts = Omit<HandlerContext, LazyName> & { -readonly [Name in LazyName]: HandlerContext[Name] | undefined };

/**
 * What Connect would give the handler of a call. A signal, its abort and three `Headers` cost more than the gate does,
 * and most handlers read none of them, so a proxy makes each when it is first read. Getters would not do: a spread
 * loses those of a prototype, and an object's own are slow to define.
 */
export class LazyContext implements ProxyHandler<Parts> {
  /** The context as far as it has been made. */
  readonly parts: Parts;
  readonly context: HandlerContext;
  readonly #call: AnyCall;
  readonly #deadline: number;
  /** A copy, since an interceptor may go on changing its own. */
  readonly #metadata: Metadata;
  #controller: AbortController | undefined;
  #ending: "late" | "in time" | undefined;

  constructor(method: DescMethod, call: AnyCall) {
    const deadline = Number(call.getDeadline());
    this.#call = call;
    this.#deadline = deadline;
    this.#metadata = call.metadata.clone();
    this.parts = {
      method,
      service: method.parent,
      protocolName: "grpc",
      requestMethod: "POST",
      timeoutMs: () => (Number.isFinite(deadline) ? deadline - Date.now() : undefined),
      values: valuesFor(admissionOfCall(call)),
      url: undefined,
      signal: undefined,
      requestHeader: undefined,
      responseHeader: undefined,
      responseTrailer: undefined,
    };
    this.context = new Proxy(this.parts, this) as HandlerContext;
    call.on("cancelled", () => this.#end());
  }

  get(parts: Parts, name: string | symbol, receiver: unknown = parts): unknown {
    const found = Reflect.get(parts, name, receiver);
    if (found !== undefined || !LAZY.includes(name as LazyName)) return found;
    const made = this.#make(name as LazyName);
    Reflect.set(parts, name, made);
    return made;
  }

  getOwnPropertyDescriptor(parts: Parts, name: string | symbol): PropertyDescriptor | undefined {
    this.get(parts, name);
    return Reflect.getOwnPropertyDescriptor(parts, name);
  }

  #make(name: LazyName): HandlerContext[LazyName] {
    const call = this.#call;
    switch (name) {
      case "url":
        return `${call.getAuthContext().transportSecurityType ? "https" : "http"}://${call.getHost()}${call.getPath()}`;
      case "signal":
        this.#controller = new AbortController();
        this.#abortIfEnded();
        return this.#controller.signal;
      case "requestHeader":
        return toHeaders(this.#metadata);
      default:
        return new Headers();
    }
  }

  #end(): void {
    this.#ending ??= Date.now() >= this.#deadline ? "late" : "in time";
    this.#abortIfEnded();
  }

  #abortIfEnded(): void {
    if (this.#ending === "late") this.#controller?.abort(new DOMException("the deadline passed", "TimeoutError"));
    else if (this.#ending) this.#controller?.abort(new DOMException("the call ended", "AbortError"));
  }
}
