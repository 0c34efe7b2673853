// Runs random histories on a store, and shrinks the first that fails.
import fc from "fast-check";
import type { Store } from "sallyport";
import { play } from "./play.js";
import { histories } from "./steps.js";

/** Once a history has failed, shrinking it waits less for streams that do not end, and stops after a while. */
const PATIENCE = { first: 10_000, shrinking: 500 };

export interface Run {
  /** Gives two empty store objects over one database. */
  open(): Promise<readonly Store[]> | readonly Store[];
  readonly seed: number;
  readonly runs: number;
  /** The most milliseconds to spend on shrinking. */
  readonly shrinkFor: number;
}

/** Returns how often each answer was judged. It throws with the seed and the smallest failing history that it found. */
export async function runModel({ open, seed, runs, shrinkFor }: Run): Promise<Map<string, number>> {
  const seen = new Map<string, number>();
  let failedAt: number | undefined;
  const property = fc.asyncProperty(histories, async (history) => {
    if (failedAt !== undefined && performance.now() - failedAt > shrinkFor) return;
    const patience = failedAt === undefined ? PATIENCE.first : PATIENCE.shrinking;
    await play(history, await open(), { patience, seen }).catch((error) => {
      failedAt ??= performance.now();
      throw error;
    });
  });
  const { counterexample, errorInstance, numRuns, numShrinks } = await fc.check(property, {
    seed,
    numRuns: runs,
    unbiased: true,
  });
  if (!counterexample) return seen;
  const [{ setup, steps }] = counterexample;
  const lines = [setup, ...steps].map((part) => `  ${JSON.stringify(part)}`);
  const heading = `Seed ${seed}, history ${numRuns}, shrunk ${numShrinks} times:`;
  throw new Error([(errorInstance as Error).message, heading, ...lines].join("\n"), { cause: errorInstance });
}
