import { Duplex } from "node:stream";
import type { NodeResponse } from "../node-request.js";

const waitingOn = new WeakMap<object, Set<() => void>>();

/**
 * Calls `lost` if an HTTP/1.1 connection is lost while this response still waits behind another. Node never closes
 * such a response.
 */
export function onLostInQueue(response: NodeResponse, lost: () => void): void {
  if (response.socket || "stream" in response) return;
  const socket = response.req?.socket;
  // A test's stand-in for a response has no connection.
  if (!(socket instanceof Duplex)) return;
  if (socket.destroyed) return void lost();
  const waiting = waitingOn.get(socket) ?? new Set();
  if (!waitingOn.has(socket)) {
    waitingOn.set(socket, waiting);
    socket.once("close", () => {
      for (const tell of waiting) tell();
    });
  }
  waiting.add(lost);
  response.once("socket", () => waiting.delete(lost));
}
