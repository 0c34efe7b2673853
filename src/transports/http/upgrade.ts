import { type IncomingMessage, STATUS_CODES } from "node:http";
import type { Socket } from "node:net";
import type { Duplex } from "node:stream";
import { Admission } from "../../gate/admission.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { orElse } from "../../model/deadline.js";
import { AuthError } from "../../model/errors.js";
import { parseFunction } from "../../options/parse.js";
import { type Answer, refusalAnswer } from "./answer.js";
import { decide, onceDecided } from "./decide.js";
import { emitWithin, NodeInbound } from "./node-exchange.js";
import { mark } from "./open-request.js";
import { OpenSocket } from "./open-socket.js";
import { pathIn } from "./routed-path.js";

type UpgradeListener = (request: IncomingMessage, socket: Duplex, head: Buffer) => void;

/** Node has let go of the socket, so no timeout would close it for a client that keeps its own half open. */
function answerAndClose(socket: Duplex, { status, headers, body }: Answer): void {
  const lines = Object.entries({ ...headers, connection: "close" }).map(([name, value]) => `${name}: ${value}\r\n`);
  socket.end(`HTTP/1.1 ${status} ${STATUS_CODES[status]}\r\n${lines.join("")}\r\n${body}`, () => socket.destroy());
}

function ignore(): void {}

/** Runs a handler, and answers a refusal that it throws. Once it has begun its own answer, that is broken off. */
function runRefusing(admission: Admission, socket: Duplex, handle: () => unknown): void {
  const written = () => (socket as Socket).bytesWritten;
  const before = written();
  orElse(
    () => admission.run(handle),
    (error) => {
      if (!(error instanceof AuthError)) throw error;
      if (written() !== before) socket.destroy();
      else answerAndClose(socket, refusalAnswer(admission.withChallenge(error), true));
    },
  );
}

/**
 * Makes the listener of a server's `upgrade` event. `handler` gets only the handshakes that the gate's HTTP rules let in,
 * and its socket is destroyed whenever an RPC stream of that caller would be ended. An `AuthError` that it throws is
 * answered as the gate's own would be.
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
      mark(request, new OpenSocket(decided, socket));
      if (core.settings.ambient) emitWithin(decided, socket);
      runRefusing(decided, socket, () => handler(request, socket, head));
    };
    onceDecided(decide(core, inbound, core.rulebook.http(inbound.verb, inbound.path)), proceed, () => socket.destroyed);
  };
}
