import { type OutgoingHttpHeaders, sensitiveHeaders } from "node:http2";
import {
  Metadata,
  ServerInterceptingCall,
  type ServerInterceptingCallInterface,
  type ServerInterceptor,
  type StatusObject,
  status,
} from "@grpc/grpc-js";
import { REQUEST_ID_HEADER } from "../../model/call.js";
import { REASON_HEADER } from "../../model/wire.js";
import { isRecord } from "../../options/parse.js";
import { admissionOfCall, type Listener, type Status } from "../../transports/grpc/guarded-call.js";
import { grpcStatus } from "../../transports/grpc/status.js";
import { replaceMethods } from "../../transports/replace-methods.js";
import { codeName, INTERNAL_MESSAGE, isAnswer, isFault, masked, relayed } from "../codes.js";
import { type Layer, Passage } from "./exchange.js";

const reasonOf = ({ metadata }: Status) => metadata?.get(REASON_HEADER)[0]?.toString();

const NEVER_REPEATED = [REQUEST_ID_HEADER];

/** The headers that layers set. HPACK is told not to index a request id, which would only push others out of its table. */
class LayerHeaders extends Metadata {
  override toHttp2Headers(): OutgoingHttpHeaders {
    const headers = super.toHttp2Headers();
    (headers as Record<symbol, string[]>)[sensitiveHeaders] = NEVER_REPEATED;
    return headers;
  }

  /** Takes in the handler's, except where a layer has set the same name. */
  over(given: Metadata | null | undefined): Metadata {
    const fields = given?.toJSON();
    for (const name in fields) {
      if (this.get(name).length === 0) for (const value of fields[name] ?? []) this.add(name, value);
    }
    return this;
  }
}

/** grpc-js makes UNKNOWN of an error that a handler calls back with, and would send its message. */
function recoverStatus(passage: Passage, result: Status): Status {
  if (!isFault(result.code) || passage.recovered || !passage.recovers || reasonOf(result)) return result;
  if (relayed.has(result.metadata as object)) return result;
  passage.recover(result);
  if (passage.keepsMessages && result.code !== status.UNKNOWN) return result;
  return { code: result.code === status.DATA_LOSS ? result.code : status.INTERNAL, details: INTERNAL_MESSAGE };
}

/** Takes one grpc-js call through the layers, and runs whatever follows it as part of that passage. */
class LayeredCall extends ServerInterceptingCall implements Listener {
  readonly #inner: ServerInterceptingCallInterface;
  readonly #passage: Passage;
  /** Dropped once the call has ended, since Node keeps its stream, and so this object, until a full collection. */
  #next: Listener | undefined;
  #metadata!: Metadata;
  #unsent: LayerHeaders | undefined;

  constructor(inner: ServerInterceptingCallInterface, layers: readonly Layer[], path: string) {
    super(inner);
    this.#inner = inner;
    this.#passage = new Passage(layers, "grpc", path, {
      header: (name) => this.#metadata.get(name).join(", ") || undefined,
      setRequestHeader: (name, value) => this.#metadata.set(name, value),
      setResponseHeader: (name, value) => {
        this.#unsent ??= new LayerHeaders();
        // A value that gRPC cannot carry throws here, where the layer is told, and not while answering.
        this.#unsent.set(name, value);
      },
      findCaller: () => admissionOfCall(inner)?.caller,
    });
    // grpc-js answers a deadline or an oversized message from within its own call, past every interceptor.
    const { sendMetadata, sendStatus } = inner;
    replaceMethods(inner, {
      sendMetadata: (metadata) => sendMetadata.call(inner, this.#takeUnsent()?.over(metadata) ?? metadata),
      sendStatus: (result) => {
        this.#passage.result ??= { status: codeName(result.code), reason: reasonOf(result) };
        const metadata = this.#takeUnsent()?.over(result.metadata);
        sendStatus.call(inner, metadata ? { ...result, metadata } : result);
      },
    });
  }

  /** The layers' headers go with whatever is sent first. */
  #takeUnsent(): LayerHeaders | undefined {
    const headers = this.#unsent;
    this.#unsent = undefined;
    return headers;
  }

  override start(next: Listener): void {
    this.#next = next;
    this.#inner.start(this);
  }

  override sendMetadata(metadata: Metadata): void {
    this.#inner.sendMetadata(metadata);
  }

  override sendMessage(message: unknown, written: () => void): void {
    this.#inner.sendMessage(message, written);
  }

  override sendStatus(result: Status): void {
    this.#inner.sendStatus(recoverStatus(this.#passage, result));
  }

  onReceiveMetadata(metadata: Metadata): void {
    if (!this.#next) return;
    this.#metadata = metadata;
    this.#passage.run(() => {
      this.#passage.start();
      this.#next?.onReceiveMetadata(metadata);
    });
  }

  onReceiveMessage(message: unknown): void {
    this.#passage.run(() => this.#next?.onReceiveMessage(message));
  }

  onReceiveHalfClose(): void {
    this.#passage.run(() => this.#next?.onReceiveHalfClose());
  }

  onCancel(): void {
    const next = this.#next;
    this.#next = undefined;
    this.#passage.end("canceled");
    next?.onCancel();
  }
}

export function layersInterceptor(layers: readonly Layer[]): ServerInterceptor {
  return ({ path }, call) => new LayeredCall(call, layers, path);
}

/** Whether an error is a status that a handler chose. Drivers and DOM exceptions have numeric codes too. */
function isChosenStatus(error: unknown): error is StatusObject {
  return isRecord(error) && typeof error.code === "number" && !isFault(error.code) && !(error instanceof DOMException);
}

/** Whether an error is a failure in the form of a status. A driver's error with such a code has no `details`. */
function isNamedFault(error: unknown): boolean {
  return isRecord(error) && typeof error.code === "number" && error.code in status && typeof error.details === "string";
}

/** Whether an error is only what a stream throws at its reader once grpc-js has cancelled the call. */
function isCutShort(error: unknown, { cancelled }: HandlerCall): boolean {
  return cancelled && isRecord(error) && error.code === "ERR_STREAM_PREMATURE_CLOSE";
}

type HandlerCall = { readonly cancelled: boolean; emit(event: string, error: unknown): void };
type Handler = (call: HandlerCall, callback?: Callback) => unknown;
type Callback = (error: unknown, ...rest: unknown[]) => void;

/** grpc-js drops what a handler throws, and leaves its rejection unhandled, so no interceptor can see either. */
export function recoverHandlers<Handlers extends object>(layers: readonly Layer[], handlers: Handlers): Handlers {
  const recovering =
    (handler: Handler): Handler =>
    async (call, callback) => {
      const passage = Passage.current(layers);
      const toStatus = (error: unknown) => {
        if (isAnswer(error)) return grpcStatus(error);
        if (isCutShort(error, call)) return { code: status.CANCELLED, details: "the call ended" };
        if (
          isChosenStatus(error) ||
          (isRecord(error) && error.metadata instanceof Metadata && reasonOf(error as never))
        )
          return error;
        passage?.recover(error);
        if (passage?.keepsMessages && isNamedFault(error)) return error;
        return grpcStatus(masked(error, passage?.keepsMessages));
      };
      const reply: Callback | undefined = callback && ((error, ...rest) => callback(error && toStatus(error), ...rest));
      try {
        await handler.call(handlers, call, reply);
      } catch (error) {
        if (callback) callback(toStatus(error));
        else call.emit("error", toStatus(error));
      }
    };
  if (!layers.some((layer) => layer.recover)) return handlers;
  // A proxy also finds the methods of a class. Its target is empty, since a frozen one could not be answered for.
  return new Proxy({} as Handlers, {
    get(_target, name) {
      const found = Reflect.get(handlers, name);
      return typeof found === "function" ? recovering(found as Handler) : found;
    },
  });
}
