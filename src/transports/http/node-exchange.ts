// Node's request and response, as the gate reads and follows them.
import type { Admission } from "../../gate/admission.js";
import type { Core } from "../../gate/core.js";
import { type NodeRequest, type NodeResponse, rawHeader, verifiedCertificate } from "../node-request.js";
import { privateCacheControl } from "../refusal.js";
import { replaceMethods } from "../replace-methods.js";
import { breakOff, isGone } from "./answer.js";
import { type HttpInbound, mustStayPrivate } from "./decide.js";
import { isEventStream, mark, OpenRequest } from "./open-request.js";
import { pinHeader } from "./pinned-header.js";
import { pathIn } from "./routed-path.js";

export class NodeInbound implements HttpInbound {
  readonly method: string;
  readonly verb: string;
  readonly path: string;
  readonly #request: NodeRequest;

  constructor(request: NodeRequest, path: string) {
    this.#request = request;
    this.verb = request.method ?? "";
    this.path = path;
    this.method = `${this.verb} ${path}`;
  }

  header(name: string): string | undefined {
    return rawHeader(this.#request, name);
  }

  host(): string | undefined {
    return this.header(":authority") ?? this.header("host");
  }

  peerAddress(): string | undefined {
    return this.#request.socket?.remoteAddress;
  }

  certificate(): Uint8Array | undefined {
    return verifiedCertificate(this.#request);
  }

  query(name: string): string[] {
    const url = this.#request.url ?? "";
    return new URLSearchParams(url.slice(pathIn(url).length)).getAll(name);
  }
}

class OpenResponse extends OpenRequest {
  readonly #response: NodeResponse;

  constructor(admission: Admission, response: NodeResponse) {
    super(admission);
    this.#response = response;
  }

  protected listenForClose(): void {
    const response = this.#response;
    const closed = () => this.closed(response.writableEnded ? "answered" : "left");
    if (response.writableEnded || isGone(response)) closed();
    else response.once("close", closed);
  }

  /** `headers` is what `writeHead` was given, which HTTP/1.1 does not keep for `getHeader` to find. */
  follow(isUpgrade: boolean, headers?: unknown): void {
    const response = this.#response;
    if (response.writableEnded) return;
    const values = [response.getHeader("content-type"), ...Object.values(headers ?? {})].flat();
    this.keepValid(isUpgrade || values.some(isEventStream), () => breakOff(response));
  }
}

/** A short response has ended by the tick after its headers, and that one look is all that it pays. */
function followOnceBegun(open: OpenResponse, request: NodeRequest, response: NodeResponse): void {
  // Libraries that route a WebSocket's handshake through middleware give it a response, and then write to its socket.
  const isUpgrade = (request as { upgrade?: boolean }).upgrade === true;
  if (isUpgrade || response.headersSent) return void open.follow(isUpgrade);
  const writer = response as { writeHead(...values: unknown[]): unknown };
  const { writeHead } = writer;
  replaceMethods(writer, {
    writeHead(...values) {
      const result = writeHead.apply(response, values);
      process.nextTick(() => open.follow(false, values.at(-1)));
      return result;
    },
  });
}

/** Stream events come from the socket, whose context is that of the connection and not of this request. */
export function emitWithin(
  admission: Admission,
  emitter: { emit(event: string, ...values: unknown[]): boolean },
): void {
  const { emit } = emitter;
  replaceMethods(emitter, { emit: (...values) => admission.run(() => emit.apply(emitter, values)) });
}

/** Hands a request that was let in to `next`. */
export function enter(
  core: Core,
  admission: Admission,
  request: NodeRequest,
  response: NodeResponse,
  next: () => void,
): void {
  const open = new OpenResponse(admission, response);
  mark(request, open);
  if (mustStayPrivate(admission)) pinHeader(response, "cache-control", privateCacheControl);
  if (admission.caller) followOnceBegun(open, request, response);
  if (core.settings.ambient) {
    emitWithin(admission, request);
    emitWithin(admission, response);
  }
  admission.run(next);
}
