import { promiseHooks } from "node:v8";

/**
 * Carries a value along a function's own promises, until it settles. `AsyncLocalStorage` follows sockets and timers
 * too, so a pooled connection that the function opened would lend the value to the callbacks of everyone who uses it.
 */
export class PromiseChain<T extends object> {
  /** The value of the function whose code is running. */
  current: T | undefined;
  readonly #values = new WeakMap<Promise<unknown>, T>();
  #running = 0;
  #stop: (() => void) | undefined;

  async run<Result>(value: T, work: () => Promise<Result>): Promise<Result> {
    if (this.#running++ === 0) this.#stop = this.#follow();
    try {
      return await this.#start(value, work);
    } finally {
      // The hooks slow every promise of the process.
      if (--this.#running === 0) this.#stop?.();
    }
  }

  #start<Result>(value: T, work: () => Result): Result {
    const outer = this.current;
    this.current = value;
    try {
      return work();
    } finally {
      this.current = outer;
    }
  }

  #follow(): () => void {
    const leave = () => {
      this.current = undefined;
    };
    const stop = promiseHooks.createHook({
      init: (promise) => void (this.current && this.#values.set(promise, this.current)),
      before: (promise) => {
        this.current = this.#values.get(promise);
      },
      after: leave,
    });
    return () => {
      stop();
      leave();
    };
  }
}
