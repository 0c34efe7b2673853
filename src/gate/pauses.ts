import { detached } from "../model/call.js";

/** How long after a start or a freeze calls wait for the store, instead of being refused. */
const CATCH_UP_WAIT = 1000;

/** Notices that the process has not been running, as on Lambda or Cloud Run between requests, and holds calls then. */
export class Pauses {
  readonly #shortest: number;
  #ranAt = performance.now();
  #resumedAt = this.#ranAt;
  #hasExcuse = false;
  #waiting: Promise<void> | undefined;
  #release: (() => void) | undefined;

  /** Call `note` well within every `shortest` milliseconds. A longer gap is a pause. */
  constructor(shortest: number) {
    this.#shortest = shortest;
  }

  /** Gives the time that is left for catching up. */
  note(): number {
    const now = performance.now();
    if (now - this.#ranAt > this.#shortest) {
      this.#resumedAt = now;
      this.#hasExcuse = true;
    }
    this.#ranAt = now;
    return this.#resumedAt + CATCH_UP_WAIT - now;
  }

  /** True once after each pause, for the failure of whatever had been asked before it. */
  excusesFailure(): boolean {
    const isExcused = this.note() > 0 && this.#hasExcuse;
    this.#hasExcuse = false;
    return isExcused;
  }

  /** Resolves at `caughtUp`, or when the time for that is over. `undefined` if it is over already. */
  wait(): Promise<void> | undefined {
    const left = this.note();
    if (left <= 0) return undefined;
    this.#waiting ??= new Promise((resolve) => {
      const timer = detached(() => setTimeout(() => this.caughtUp(), left).unref());
      this.#release = () => {
        clearTimeout(timer);
        resolve();
      };
    });
    return this.#waiting;
  }

  caughtUp(): void {
    this.#release?.();
    this.#release = this.#waiting = undefined;
  }
}
