import { detached } from "../model/call.js";

const LONGEST_WAIT = 1000;
/** After a wait in vain, calls are refused at once for this long. */
const REST = 5000;

/**
 * Holds calls while a node that is behind catches up. A process that has just started, or is frozen between requests as
 * on Lambda, gets to ask its store only while a call waits. It cannot tell that from an outage until it has tried.
 */
export class CatchUp {
  #waiting: Promise<void> | undefined;
  #release: (() => void) | undefined;
  #restUntil = Number.NEGATIVE_INFINITY;

  /** Resolves at `done`, or when the time is up. */
  wait(): Promise<void> | undefined {
    if (this.#waiting || performance.now() < this.#restUntil) return this.#waiting;
    this.#waiting = new Promise((resolve) => {
      const timer = detached(() => setTimeout(() => this.#end(performance.now() + REST), LONGEST_WAIT).unref());
      this.#release = () => {
        clearTimeout(timer);
        resolve();
      };
    });
    return this.#waiting;
  }

  done(): void {
    this.#end(Number.NEGATIVE_INFINITY);
  }

  #end(restUntil: number): void {
    this.#restUntil = restUntil;
    this.#release?.();
    this.#release = this.#waiting = undefined;
  }
}
