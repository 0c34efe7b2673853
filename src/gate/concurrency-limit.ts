import fastq from "fastq";
import { type MaybePromise, withDeadline } from "../model/deadline.js";

/**
 * Runs work in its turn, in the context of whoever asked. Work under one `key` shares a turn. After `maxWait` ms without
 * one, it fails with `CALLBACK_TIMEOUT`.
 */
export type ConcurrencyLimit = <T>(key: object, work: () => MaybePromise<T>, maxWait?: number) => Promise<T>;

type Release = (error: null) => void;

/** The limit rises by `growth` for each second in which work has to wait and still succeeds, and falls back when idle. */
export function concurrencyLimit(concurrency: number, growth = 0): ConcurrencyLimit {
  const queue = fastq((grant: (release: Release) => void, release) => grant(release), concurrency);
  const turns = new Map<object, { granted: Promise<Release>; users: number }>();
  let steadySince = 0;

  function grow(): void {
    if (queue.length() > 0 && performance.now() - steadySince < 1000) return;
    if (queue.length() > 0) queue.concurrency += growth;
    steadySince = performance.now();
  }

  return async (key, work, maxWait) => {
    if (queue.idle()) [queue.concurrency, steadySince] = [concurrency, performance.now()];
    const turn = turns.get(key) ?? { granted: new Promise<Release>((grant) => queue.push(grant)), users: 0 };
    turns.set(key, turn);
    turn.users++;
    try {
      await (maxWait === undefined ? turn.granted : withDeadline(maxWait, "CALLBACK_TIMEOUT", () => turn.granted));
      const result = await work();
      grow();
      return result;
    } finally {
      if (--turn.users === 0 && turns.delete(key)) turn.granted.then((release) => release(null));
    }
  };
}
