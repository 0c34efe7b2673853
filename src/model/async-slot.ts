import { AsyncLocalStorage } from "node:async_hooks";

/** A value that follows the work in progress across awaits, as with an `AsyncLocalStorage` of its own. */
export interface AsyncSlot<T> {
  getStore(): T | undefined;
  run<R>(value: T | undefined, work: () => R): R;
}

// Before Node 24, each storage in use adds to the cost of every promise of the process, so all slots share one.
const storage = new AsyncLocalStorage<readonly unknown[]>();
const unset: unknown[] = [];

export function createAsyncSlot<T>(): AsyncSlot<T> {
  const index = unset.push(undefined) - 1;
  return {
    getStore: () => storage.getStore()?.[index] as T | undefined,
    run(value, work) {
      const outer = storage.getStore() ?? unset;
      if (outer[index] === value) return work();
      const values = outer.slice();
      values[index] = value;
      return storage.run(values, work);
    },
  };
}
