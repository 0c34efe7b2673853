import fastq from "fastq";
import type { PoolClient } from "pg";

/** A `Pool` of the `pg` package. */
export interface PostgresPool {
  readonly totalCount: number;
  connect(): Promise<unknown>;
}

/** How many of our requests may be in the pool's own queue, which has no bound and cannot be jumped. */
const MAX_REQUESTS = 16;
const MAX_WAITING = 10_000;

/** Where calls wait for a connection, so that a flood of logins cannot keep the feed from getting one. */
export class ConnectionQueue {
  readonly #queue: fastq.queueAsPromised<number, PoolClient>;

  constructor(pool: PostgresPool) {
    this.#queue = fastq.promise(async (latest: number) => {
      if (performance.now() < latest) {
        const client = (await pool.connect()) as PoolClient;
        if (performance.now() < latest) return client;
        client.release();
      }
      throw new Error("no connection was free in time");
    }, MAX_REQUESTS);
  }

  /** Gives a connection before the `performance.now()` time `latest`, or not at all. */
  async connect(latest: number, urgent: boolean): Promise<PoolClient> {
    if (this.#queue.length() >= MAX_WAITING * (urgent ? 2 : 1)) throw new Error("too many calls wait for a connection");
    return urgent ? this.#queue.unshift(latest) : this.#queue.push(latest);
  }
}
