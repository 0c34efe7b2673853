import { type IncomingMessage, STATUS_CODES } from "node:http";
import type { Duplex } from "node:stream";
import { Admission } from "../../gate/admission.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { parseFunction } from "../../options/parse.js";
import type { Answer } from "./answer.js";
import { decide, onceDecided } from "./decide.js";
import { emitWithin, NodeInbound } from "./node-exchange.js";
import { mark, OpenRequest } from "./open-request.js";
import { pathIn } from "./routed-path.js";

type UpgradeListener = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

class OpenSocket extends OpenRequest {
  readonly #socket: Duplex;

  constructor(admission: Admission, socket: Duplex) {
    super(admission);
    this.#socket = socket;
  }

  protected listenForClose(): void {
    if (this.#socket.destroyed) this.closed("left");
    else this.#socket.once("close", () => this.closed("left"));
  }
}

/** Node has let go of the socket, so no timeout would close it for a client that keeps its own half open. */
function answerAndClose(socket: Duplex, { status, headers, body }: Answer): void {
  const lines = Object.entries({ ...headers, connection: "close" }).map(([name, value]) => `${name}: ${value}\r\n`);
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join("")}\r\n${body}`, () => socket.destroy());
}

function ignore(): void {}

/**
 * Makes the listener of a server's `upgrade` event. `handler` gets only the handshakes that the gate's HTTP rules let in,
 * and its socket is destroyed whenever an RPC stream of that caller would be ended.
 */
export function guardUpgrade(gate: Gate, handler: UpgradeListener): UpgradeListener {
  const core = coreOf(gate);
  parseFunction("guardUpgrade: handler", handler);
  return (request, socket, head) => {
    // Node has taken its own listener off, so a client's reset would end the process.
    socket.on("error", ignore);
    const inbound = new NodeInbound(request, pathIn(request.url ?? ""));
    const proceed = (decided: Admission | Answer) => {
      if (socket.readableEnded) return void socket.destroy();
      if (!(decided instanceof Admission)) return answerAndClose(socket, decided);
      const open = new OpenSocket(decided, socket);
      mark(request, open);
      open.keepValid(true, () => socket.destroy());
      if (core.settings.ambient) emitWithin(decided, socket);
      decided.run(() => handler(request, socket, head));
    };
    onceDecided(decide(core, inbound, core.rulebook.http(inbound.verb, inbound.path)), proceed, () => socket.destroyed);
  };
}
