import { setTimeout as sleep } from "node:timers/promises";
import type { Follower, Revocation } from "../../model/store.js";
import { deliver } from "../followers.js";
import {
  type Cursor,
  changesAfter,
  head,
  invalidate,
  isPruned,
  missingFromLog,
  revocationsIn,
  revoke,
  snapshotPage,
} from "./changes.js";
import type { Database } from "./database.js";
import type { Sql } from "./transaction.js";

const LOG_PAGE = 100;
const SNAPSHOT_PAGE = 2000;
const RESTORE_BATCH = 500;
const RETRY_DELAY = 200;

/** The log lacks an entry that this node has seen. */
class BrokenLog extends Error {}

/**
 * Keeps one follower up to date: a snapshot, then the log. Pruning, a restored backup and a failover that lost writes
 * all show as a log that does not continue from the last entry read, and are all mended by another snapshot.
 */
export class Feed {
  readonly #database: Database;
  readonly #follower: Follower;
  /** The last entry applied, or `undefined` while a snapshot is needed. */
  #cursor: Cursor | undefined;
  /** The end of the log when the database last answered. While it is there, so is all that the feed read or wrote. */
  #latest: Cursor | undefined;
  /** The last entry seen before the log broke. The database may have lost revocations that this node holds. */
  #brokenAt: Cursor | undefined;
  #stopped = false;

  constructor(database: Database, follower: Follower) {
    this.#database = database;
    this.#follower = follower;
  }

  /** Polls until it is stopped. `idle` is called each time that the follower has caught up. */
  async run(interval: number, idle: () => void): Promise<void> {
    while (!this.#stopped) {
      let delay = interval;
      try {
        if (this.#brokenAt) await this.#writeBack(this.#brokenAt);
        this.#cursor ??= await this.#loadSnapshot();
        if (!(await this.#readLog(this.#cursor))) continue;
        idle();
      } catch (error) {
        if (error instanceof BrokenLog) {
          this.#brokenAt ??= this.#latest;
          this.#cursor = undefined;
          this.#latest = undefined;
          continue;
        }
        if (!this.#stopped) this.#follower.failed(error);
        delay = Math.min(interval, RETRY_DELAY);
      }
      await sleep(delay, undefined, { ref: false });
    }
  }

  stop(): void {
    this.#stopped = true;
  }

  /** Once stopped, the feed neither asks anything more nor passes on a late answer. */
  async #ask<T>(work: (sql: Sql) => Promise<T>): Promise<T> {
    const checked = async (sql: Sql) => {
      const result = { answer: await work(sql), latest: await head(sql) };
      return this.#latest && (await missingFromLog(sql, [this.#latest])).size > 0 ? undefined : result;
    };
    const result = await this.#database.run(checked, { urgent: true });
    if (this.#stopped) throw new Error("the feed was stopped");
    if (!result) throw new BrokenLog();
    this.#latest = result.latest;
    return result.answer;
  }

  /** Whatever changes between the pages is in the log after `start`. */
  async #loadSnapshot(): Promise<Cursor> {
    const start = await this.#ask(head);
    const pageAfter = (key: string) => this.#ask((sql) => snapshotPage(sql, key, SNAPSHOT_PAGE));
    for (let page = await pageAfter(""); page; page = await pageAfter(page.last)) {
      this.#follower.revoked(page.revocations);
    }
    // Invalidations are in the log alone, so any number of them may have been missed.
    this.#follower.invalidated(undefined);
    return start;
  }

  /** Applies one page, and says whether it was the last. */
  async #readLog(cursor: Cursor): Promise<boolean> {
    const asked = performance.now();
    const changes = await this.#ask((sql) => changesAfter(sql, cursor, LOG_PAGE));
    if (!changes) throw new BrokenLog();
    for (const change of changes) {
      deliver(this.#follower, change, () => revocationsIn(change));
      this.#cursor = { position: change.position, id: change.id };
    }
    if (changes.length < LOG_PAGE) this.#follower.current(asked);
    return changes.length < LOG_PAGE;
  }

  /** Nodes that missed those revocations, or start later, need them too. */
  async #writeBack(brokenAt: Cursor): Promise<void> {
    const restore = (list: Revocation[]) => this.#ask((sql) => revoke(sql, "restore", list));
    const batch: Revocation[] = [];
    for (const revocation of this.#follower.held()) {
      if (batch.push(revocation) === RESTORE_BATCH) await restore(batch.splice(0));
    }
    await restore(batch);
    // Nobody keeps invalidations, and a node that missed a lost one may see nothing wrong with the log.
    await this.#ask(async (sql) => (await isPruned(sql, brokenAt)) || invalidate(sql, undefined));
    this.#brokenAt = undefined;
  }
}
