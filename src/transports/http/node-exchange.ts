// Node's request and response, as the gate reads and follows them.
import type { Admission } from "../../gate/admission.js";
import type { Core } from "../../gate/core.js";
import { type NodeRequest, type NodeResponse, rawHeader, verifiedCertificate } from "../node-request.js";
import { privateCacheControl } from "../refusal.js";
import { replaceMethods } from "../replace-methods.js";
import { breakOff, isGone } from "./answer.js";
import { type HttpInbound, mustStayPrivate } from "./decide.js";
import { isEventStream, mark, OpenRequest } from "./open-request.js";
import { OpenSocket, upgradedSocket } from "./open-socket.js";
import { pinHeader } from "./pinned-header.js";
import { onLostInQueue } from "./pipelined.js";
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
    if (response.writableEnded || isGone(response)) return void closed();
    // On HTTP/2, an answer to HEAD tells nothing of its stream's end.
    ("stream" in response ? response.stream : response).once("close", closed);
    onLostInQueue(response, closed);
  }

  /** `headers` is what `writeHead` was given, which HTTP/1.1 does not keep for `getHeader` to find. */
  follow(headers?: unknown): void {
    const response = this.#response;
    if (response.writableEnded) return;
    const values = [response.getHeader("content-type"), ...Object.values(headers ?? {})].flat();
    this.keepValid(values.some(isEventStream), () => breakOff(response));
  }
}

/** A short response has ended by the tick after its headers, and that one look is all that it pays. */
function followOnceBegun(open: OpenResponse, response: NodeResponse): void {
  if (response.headersSent) return void open.follow();
  const writer = response as { writeHead(...values: unknown[]): unknown };
  const { writeHead } = writer;
  replaceMethods(writer, {
    writeHead(...values) {
      const result = writeHead.apply(response, values);
      process.nextTick(() => open.follow(values.at(-1)));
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
  const socket = upgradedSocket(request);
  const open = socket ? new OpenSocket(admission, socket) : new OpenResponse(admission, response);
  mark(request, open);
  if (mustStayPrivate(admission)) pinHeader(response, "cache-control", privateCacheControl);
  if (admission.caller && open instanceof OpenResponse) followOnceBegun(open, response);
  if (core.settings.ambient) {
    emitWithin(admission, request);
    emitWithin(admission, response);
  }
  admission.run(next);
}
