// One system call for each request's line would cost more than the gate does, so those of one turn are written together.
import { setImmediate } from "node:timers";
import type { DestinationStream } from "pino";
import { detached } from "../../model/call.js";

/** A longer write to a pipe could be mixed with another process's (POSIX `PIPE_BUF`, on Linux). */
const MAX_BYTES = 4096;

let mayWait = false;
/** What is held back, all of it for one destination, so that lines keep their order whichever logger wrote them. */
let held: { readonly destination: DestinationStream; text: string; bytes: number } | undefined;
let isWatchingExit = false;

function flush(): void {
  const batch = held;
  held = undefined;
  try {
    batch?.destination.write(batch.text);
  } catch {
    // There is nobody left to tell.
  }
}

function hold(destination: DestinationStream, line: string): void {
  const bytes = Buffer.byteLength(line);
  if (held?.destination === destination && held.bytes + bytes <= MAX_BYTES) {
    held.text += line;
    held.bytes += bytes;
    return;
  }
  if (held) flush();
  else detached(() => setImmediate(flush));
  held = { destination, text: line, bytes };
  if (!isWatchingExit) process.on("exit", flush);
  isWatchingExit = true;
}

/** Writes at once, except for the lines of `batched`. Those wait for the end of the turn, another line, or the exit. */
export function batching(destination: DestinationStream): DestinationStream {
  return {
    write(line) {
      if (mayWait) return hold(destination, line);
      flush();
      destination.write(line);
    },
  };
}

export function batched(log: () => void): void {
  mayWait = true;
  try {
    log();
  } finally {
    mayWait = false;
  }
}
