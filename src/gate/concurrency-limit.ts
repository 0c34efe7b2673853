import fastq from "fastq";
import { type MaybePromise, withDeadline } from "../model/deadline.js";
import { AuthError } from "../model/errors.js";

/**
 * Runs work in its turn, in the context of whoever asked. Work under one `key` shares a turn. After `maxWait` ms without
 * one, it fails with `CALLBACK_TIMEOUT`.
 */
export type ConcurrencyLimit = <T>(key: object, work: () => MaybePromise<T>, maxWait?: number) => Promise<T>;

interface Turn {
  readonly granted: Promise<void>;
  /** Lets its work start, with or without a place in the queue. */
  grant(): void;
  end(): void;
  users: number;
}

/** A key that this many wait on goes ahead: those who hold the turns may be waiting on it, as on a service's own token. */
const CROWD = 8;

function latch(): [opened: Promise<void>, open: () => void] {
  let open!: () => void;
  const opened = new Promise<void>((resolve) => {
    open = resolve;
  });
  return [opened, open];
}

const isOutage = (outcome: unknown) =>
  outcome instanceof AuthError && ["unavailable", "internal"].includes(outcome.code);

/**
 * The limit rises by `growth` for each second in which work has to wait and still gets answers, and falls back when all
 * is done. Work that hangs loses its place after a quarter of the gate's `timeout`.
 */
export function concurrencyLimit(concurrency: number, growth: number, timeout: number): ConcurrencyLimit {
  const queue = fastq((hold: (release: () => void) => void, done) => hold(() => done(null)), concurrency);
  const turns = new Map<object, Turn>();
  let steadySince = 0;

  function takeTurn(key: object): Turn {
    if (queue.idle()) [queue.concurrency, steadySince] = [concurrency, performance.now()];
    const [granted, grant] = latch();
    const [ended, end] = latch();
    const turn = { granted, grant, end, users: 0 };
    queue.push((release) => {
      grant();
      const lapse = setTimeout(end, timeout / 4).unref();
      ended.then(() => {
        clearTimeout(lapse);
        release();
      });
    });
    turns.set(key, turn);
    return turn;
  }

  function grow(): void {
    if (queue.length() > 0 && performance.now() - steadySince < 1000) return;
    if (queue.length() > 0) queue.concurrency += growth;
    steadySince = performance.now();
  }

  return async (key, work, maxWait) => {
    const turn = turns.get(key) ?? takeTurn(key);
    if (++turn.users === CROWD) turn.grant();
    let outcome: unknown;
    try {
      await (maxWait === undefined ? turn.granted : withDeadline(maxWait, "CALLBACK_TIMEOUT", () => turn.granted));
      const result = await work();
      outcome = result;
      return result;
    } catch (error) {
      outcome = error;
      throw error;
    } finally {
      if (!isOutage(outcome)) grow();
      if (--turn.users === 0 && turns.delete(key)) turn.end();
    }
  };
}
