import type { RateLimiterAbstract } from "rate-limiter-flexible";
import type { LimitStore } from "../model/store.js";

type Library = typeof import("rate-limiter-flexible");

/** Counts attempts with rate-limiter-flexible, which is loaded on first use. `guard` adds the store's deadline. */
export function limitStore(
  create: (library: Library, options: { points: number; duration: number }) => RateLimiterAbstract,
  guard: <T>(work: () => Promise<T>) => Promise<T> = (work) => work(),
): LimitStore {
  // One limiter serves every limit: it only counts, each key brings its own window, and the comparison is made here.
  let limiter: Promise<RateLimiterAbstract> | undefined;
  const use = async <T>(work: (limiter: RateLimiterAbstract) => Promise<T>) => {
    limiter ??= import("rate-limiter-flexible").then((library) => create(library, { points: 2 ** 30, duration: 60 }));
    const ready = await limiter;
    return guard(() => work(ready));
  };
  return {
    async consume(key, { attempts, windowSeconds }) {
      const count = await use((counter) => counter.consume(key, 1, { customDuration: windowSeconds }));
      return count.consumedPoints > attempts ? Math.max(count.msBeforeNext, 1) : 0;
    },
    async refund(key, { windowSeconds }) {
      const add = async (points: number) =>
        (await use((counter) => counter.penalty(key, points, { customDuration: windowSeconds }))).consumedPoints;
      // The library counts below zero, which would be free attempts. Adding 0 is a read that no replica answers.
      if ((await add(0)) <= 0) return;
      // Another refund, or the window's end, may have come in between.
      if ((await add(-1)) < 0) await add(1);
    },
  };
}
