import { once } from "node:events";
import { type AddressInfo, createServer, isIPv6, type Server, type Socket } from "node:net";
import { createServer as createTlsServer, type TlsOptions } from "node:tls";
import type { Logger } from "../../model/logger.js";
import { startFailure } from "../components.js";
import { failureFields } from "../logging/failure.js";

/** The limits that both ports keep to. Times are in milliseconds. */
export interface Limits {
  readonly maxMessageBytes: number;
  readonly maxHeaderBytes: number;
  readonly maxStreams: number;
  readonly headerTimeout: number;
  readonly readTimeout: number;
  /** 0 for none. */
  readonly writeTimeout: number;
  readonly idleTimeout: number;
}

/** What speaks on a port's connections. */
export interface Protocols {
  /** Names the port in errors. */
  readonly name: string;
  http1?(socket: Socket): void;
  http2?(socket: Socket): void;
  /** Tells clients to send nothing new, and closes each connection once its calls are done. */
  close(): void;
}

interface PortSettings extends Pick<Limits, "headerTimeout"> {
  readonly host: string;
  readonly tls: TlsOptions | undefined;
  readonly logger: Logger;
}

/** How long a peer has to read our last bytes and close its side. */
export const LINGER = 1000;

export const ANSWER_TOO_SLOW = "the answer took too long";

/** RFC 9113, section 3.4. No HTTP/1 request starts this way. */
const PREFACE = Buffer.from("PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n");

/** Reads until the first bytes are or are not the preface, however they are split, and puts them back. */
function sniff(socket: Socket, timeout: number, decided: (isHttp2: boolean) => void): void {
  const timer = setTimeout(() => socket.destroy(), timeout).unref();
  socket.once("close", () => clearTimeout(timer));
  let seen = Buffer.alloc(0);
  socket.on("data", function onData(chunk: Buffer) {
    seen = Buffer.concat([seen, chunk]);
    const length = Math.min(seen.length, PREFACE.length);
    const matches = PREFACE.compare(seen, 0, length, 0, length) === 0;
    if (matches && length < PREFACE.length) return;
    clearTimeout(timer);
    socket.off("data", onData).pause().unshift(seen);
    seen = Buffer.alloc(0);
    decided(matches);
  });
}

/**
 * A listening socket, with TLS if there is any. grpc-js gets its connections from here too: on a socket of its own it
 * could neither time a silent client out nor take a client certificate as optional.
 */
export class Port {
  readonly #protocols: Protocols;
  readonly #settings: PortSettings;
  readonly #server: Server;
  readonly #sockets = new Set<Socket>();
  /** Cleartext connections that have not said enough to be handed over. */
  readonly #silent = new Set<Socket>();
  #closing = false;

  constructor(protocols: Protocols, settings: PortSettings) {
    this.#protocols = protocols;
    this.#settings = settings;
    const { tls, headerTimeout } = settings;
    const ALPNProtocols = [...(protocols.http2 ? ["h2"] : []), ...(protocols.http1 ? ["http/1.1"] : [])];
    this.#server = tls
      ? createTlsServer({ ...tls, ALPNProtocols, handshakeTimeout: headerTimeout, noDelay: true }, (socket) =>
          this.#handOver(socket, socket.alpnProtocol === "h2"),
        ).on("tlsClientError", (_error, socket) => socket.destroy())
      : createServer({ noDelay: true }, (socket) => {
          this.#silent.add(socket);
          sniff(socket, headerTimeout, (isHttp2) => this.#handOver(socket, isHttp2));
        });
    this.#server.on("connection", (socket: Socket) => {
      this.#sockets.add(socket);
      // Without keep-alive, a stream whose client has vanished would stay open for good.
      socket.setKeepAlive(true, 60_000).on("error", () => socket.destroy());
      socket.once("close", () => {
        this.#sockets.delete(socket);
        this.#silent.delete(socket);
      });
    });
  }

  get isEmpty(): boolean {
    return this.#sockets.size === 0;
  }

  /** Gives the port that was bound, and `host:port`. */
  async listen(port: number): Promise<{ port: number; address: string }> {
    const { host, logger } = this.#settings;
    const { name } = this.#protocols;
    try {
      await once(this.#server.listen(port, host), "listening");
    } catch (error) {
      const isTaken = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
      throw startFailure(`the ${name} port ${port} on ${host} ${isTaken ? "is in use" : "cannot be opened"}`, error);
    }
    this.#server.on("error", (error) => logger.error({ port: name, ...failureFields(error) }, "cannot accept"));
    const bound = this.#server.address() as AddressInfo;
    return {
      port: bound.port,
      address: `${isIPv6(bound.address) ? `[${bound.address}]` : bound.address}:${bound.port}`,
    };
  }

  /** Stops accepting, and lets calls in flight finish. */
  close(): void {
    this.#closing = true;
    this.#server.close();
    for (const socket of this.#silent) socket.destroy();
    this.#protocols.close();
  }

  destroy(): void {
    for (const socket of this.#sockets) socket.destroy();
  }

  #handOver(socket: Socket, isHttp2: boolean): void {
    this.#silent.delete(socket);
    const { http1, http2 } = this.#protocols;
    const speak = isHttp2 ? http2 : http1;
    if (this.#closing || !speak) return void socket.destroy();
    // After a graceful close Node waits for the peer to close too, for as long as the peer likes.
    socket.once("finish", () => setTimeout(() => socket.destroy(), LINGER).unref());
    speak(socket);
  }
}
