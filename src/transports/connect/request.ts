import { type ContextKey, type ContextValues, createContextKey, createContextValues } from "@connectrpc/connect";
import type { UniversalServerRequest } from "@connectrpc/connect/protocol";
import type { Inbound } from "../../model/call.js";
import { type NodeRequest, rawHeader, verifiedCertificate } from "../node-request.js";

const NODE_REQUEST: ContextKey<NodeRequest | undefined> = createContextKey<NodeRequest | undefined>(undefined);

/**
 * Connect hides the socket from handlers. Pass this as the adapter's `contextValues` to give the gate the client's
 * address and certificate. It takes a Node, Express or Fastify request; add your own values to its result.
 */
export function connectionValues(request: NodeRequest | { readonly raw: NodeRequest }): ContextValues {
  return createContextValues().set(NODE_REQUEST, "raw" in request ? request.raw : request);
}

export class ConnectRequest implements Inbound {
  readonly method: string;
  readonly verb: string;
  readonly #header: Headers;
  readonly #url: string;
  readonly #node: NodeRequest | undefined;
  readonly #noSocket: () => undefined;

  /** `noSocket` is called when the gate asks for something that only `connectionValues` can give. */
  constructor(method: string, request: UniversalServerRequest, noSocket: () => undefined) {
    this.method = method;
    this.verb = request.method;
    this.#header = request.header;
    this.#url = request.url;
    this.#node = request.contextValues?.get(NODE_REQUEST);
    this.#noSocket = noSocket;
  }

  header(name: string): string | undefined {
    if (this.#node && name === "authorization") return rawHeader(this.#node, name);
    return this.#header.get(name) ?? undefined;
  }

  host(): string {
    return new URL(this.#url).host;
  }

  peerAddress(): string | undefined {
    return this.#node ? this.#node.socket?.remoteAddress : this.#noSocket();
  }

  certificate(): Uint8Array | undefined {
    return this.#node ? verifiedCertificate(this.#node) : this.#noSocket();
  }
}
