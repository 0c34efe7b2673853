import { setTimeout as sleep } from "node:timers/promises";
import type { InFlightList } from "./in-flight.js";
import { LINGER, type Port } from "./port.js";

/** A stream that has carried no message for this long is taken to be waiting, and not about to finish. */
const QUIET = 1000;
const POLL = 20;

/** Closes ports, waits for calls, ends streams, and at the timeout ends what is left. Returns how many that was. */
export async function drain(ports: readonly Port[], inFlight: InFlightList, timeout: number): Promise<number> {
  const deadline = performance.now() + timeout;
  let busyAt = performance.now();
  let cut = 0;
  for (const port of ports) port.close();
  while (!ports.every((port) => port.isEmpty)) {
    const now = performance.now();
    const { requests } = inFlight;
    // With nothing in flight, connections get a moment to deliver the last answers.
    if (requests.length > 0) busyAt = now;
    if (now - busyAt >= LINGER || now >= deadline + LINGER) break;
    if (now >= deadline) {
      cut += requests.length;
      inFlight.end(() => true);
    } else if (requests.every((request) => request.activeAt() !== undefined)) {
      inFlight.end((stream) => now - (stream.activeAt() as number) >= QUIET);
    }
    await sleep(POLL, undefined, { ref: false });
  }
  for (const port of ports) port.destroy();
  return cut;
}
