import { setTimeout as sleep } from "node:timers/promises";
import { type Cursor, missingFromLog } from "./changes.js";
import type { Database } from "./database.js";
import type { Sql } from "./transaction.js";

const CHECK_INTERVAL = 1000;
const RETRY_DELAY = 200;
/** A write that the primary still has after this long is taken to have reached the standbys. */
const WATCH_FOR = 60_000;
const MAX_WRITES = 10_000;

/** Makes a lost write again, and returns an entry of the log that vouches for it. */
type Repeat = (sql: Sql) => Promise<Cursor>;

/**
 * Repeats this process's own revocations and invalidations if a failover loses them. No feed can be relied on for
 * that: the log looks whole to one that had not read them yet, and a process without a gate has none.
 */
export class RecentWrites {
  readonly #writes = new Map<Cursor, { repeat: Repeat; at: number }>();
  readonly #database: Database;
  readonly #isFollowed: () => boolean;
  #watching = false;

  constructor(database: Database, isFollowed: () => boolean) {
    this.#database = database;
    this.#isFollowed = isFollowed;
  }

  add(entry: Cursor, repeat: Repeat): void {
    // A copy, since several writes may be vouched for by one entry.
    this.#writes.set({ position: entry.position, id: entry.id }, { repeat, at: performance.now() });
    if (this.#writes.size > MAX_WRITES) this.#writes.delete(this.#writes.keys().next().value as Cursor);
    if (!this.#watching) void this.#watch();
  }

  async #watch(): Promise<void> {
    this.#watching = true;
    let delay = CHECK_INTERVAL;
    while (this.#writes.size > 0 && !this.#database.isEnded) {
      await sleep(delay, undefined, { ref: false });
      // Nothing is forgotten during an outage, however long it lasts.
      delay = await this.#check().then(
        () => CHECK_INTERVAL,
        () => RETRY_DELAY,
      );
    }
    this.#watching = false;
  }

  async #check(): Promise<void> {
    const began = performance.now();
    const writes = [...this.#writes];
    const entries = writes.map(([entry]) => entry);
    // A connection that never gets to idle out would keep a finished script from exiting.
    const options = { urgent: true, disconnect: !this.#isFollowed() };
    const lost = await this.#database.run((sql) => missingFromLog(sql, entries), options);
    for (const [entry, { repeat, at }] of writes) {
      if (lost.has(entry.id)) this.add(await this.#database.run(repeat, { urgent: true }), repeat);
      if (lost.has(entry.id) || began - at > WATCH_FOR) this.#writes.delete(entry);
    }
  }
}
