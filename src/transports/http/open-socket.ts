import { IncomingMessage } from "node:http";
import type { Duplex } from "node:stream";
import type { Admission } from "../../gate/admission.js";
import { OpenRequest } from "./open-request.js";

/** The socket of a handshake, such as a WebSocket's. Whatever response a library gives such a request is a stand-in. */
export function upgradedSocket(request: unknown): Duplex | undefined {
  const isUpgrade = (request as { upgrade?: unknown } | undefined)?.upgrade === true;
  return isUpgrade && request instanceof IncomingMessage ? request.socket : undefined;
}

/** A socket that is destroyed whenever an RPC stream of its caller would be ended. */
export class OpenSocket extends OpenRequest {
  readonly #socket: Duplex;

  constructor(admission: Admission, socket: Duplex) {
    super(admission);
    this.#socket = socket;
    this.keepValid(true, () => socket.destroy());
  }

  protected listenForClose(): void {
    if (this.#socket.destroyed) this.closed("left");
    else this.#socket.once("close", () => this.closed("left"));
  }
}
