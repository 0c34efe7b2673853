import fastq from "fastq";
import { type MaybePromise, withDeadline } from "../model/deadline.js";

/** Runs work in its turn, and in the context of whoever asked. After `maxWait` ms without one, it is `CALLBACK_TIMEOUT`. */
export type ConcurrencyLimit = <T>(work: () => MaybePromise<T>, maxWait?: number) => Promise<T>;

type Release = (error: null) => void;

export function concurrencyLimit(concurrency: number): ConcurrencyLimit {
  const queue = fastq((grant: (release: Release) => void, release) => grant(release), concurrency);
  return async (work, maxWait) => {
    const turn = new Promise<Release>((grant) => queue.push(grant));
    try {
      await (maxWait === undefined ? turn : withDeadline(maxWait, "CALLBACK_TIMEOUT", () => turn));
      return await work();
    } finally {
      turn.then((release) => release(null));
    }
  };
}
