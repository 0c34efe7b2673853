import type { LimitStore, Store } from "../../model/store.js";
import { Followers } from "../followers.js";
import { limitStore } from "../limits.js";
import { head, invalidate, revocationsAfter, revoke } from "./changes.js";
import { type Database, openDatabase, type PostgresOptions } from "./database.js";
import { Feed } from "./feed.js";
import type { PostgresPool } from "./line.js";
import { postgresRecords } from "./records.js";
import { createSession, postgresSessions } from "./sessions.js";
import { sweeper } from "./sweep.js";
import { STORE_TABLES } from "./tables.js";

/** A pool keeps no order between its connections, so calls about one key wait for each other here. */
function inOrder(): <T>(keys: readonly string[], start: (after: Promise<unknown>) => Promise<T>) => Promise<T> {
  const latest = new Map<string, Promise<unknown>>();
  return (keys, start) => {
    const call = start(Promise.allSettled(new Set(keys.map((key) => latest.get(key)))));
    for (const key of keys) latest.set(key, call);
    return call.finally(() => {
      for (const key of keys) if (latest.get(key) === call) latest.delete(key);
    });
  };
}

function postgresLimits(database: Database): LimitStore {
  // The library's statements run in our transactions, and lose their names, which a pooler could not follow.
  const storeClient = {
    async query({ text, values }: { text: string; values: unknown[] }) {
      const rows = await database.query<{ points: string; expire: string }>(text, values);
      return { rows: rows.map(({ points, expire }) => ({ points: Number(points), expire: Number(expire) })) };
    },
  };
  const table = { tableName: "sallyport_limits", tableCreated: true, clearExpiredByTimeout: false, keyPrefix: "" };
  return limitStore(
    ({ RateLimiterPostgres }, limits) =>
      new RateLimiterPostgres({ ...limits, ...table, storeClient, storeType: "client" }),
  );
}

/** A store in PostgreSQL 13 or later, for a fleet. It migrates its tables on first use. The pool stays yours to end. */
export function postgresStore(pool: PostgresPool, options: PostgresOptions = {}): Store {
  const database = openDatabase("postgresStore", pool, options, STORE_TABLES);
  const followers = new Followers();
  const sweep = sweeper(database);
  const ordered = inOrder();

  return {
    revocations: {
      async revoke(list) {
        const keys = list.map(({ key }) => key);
        const write = (after: Promise<unknown>) =>
          database.run((sql) => revoke(sql, "revoke", list), { after, urgent: true });
        followers.revoked(await ordered(keys, write));
      },
      async has(key) {
        const live = "SELECT FROM sallyport_revocations WHERE key = $1 AND expires_at > now()";
        return (await database.query(live, [key])).length > 0;
      },
      async invalidate(subject) {
        await database.run((sql) => invalidate(sql, subject));
        followers.invalidated(subject);
      },
      follow(follower, interval) {
        followers.add(follower);
        const feed = new Feed(database, follower);
        void feed.run(interval, sweep);
        return {
          stop() {
            followers.delete(follower);
            feed.stop();
          },
        };
      },
      async mark() {
        const marked = await database.run(head);
        return (key) => database.run((sql) => revocationsAfter(sql, marked, key));
      },
    },
    sessions: {
      ...postgresSessions(database),
      async create(session, now) {
        const cutoff = await ordered([session.key, session.subjectKey], (after) =>
          database.run((sql) => createSession(sql, session, now), { after }),
        );
        // A process that only issues tokens follows nothing.
        sweep();
        return cutoff;
      },
    },
    records: postgresRecords(database),
    limits: postgresLimits(database),
    // A write, so that a read-only database or role counts as down.
    check: async () => void (await database.query("DELETE FROM sallyport_changes WHERE false")),
  };
}
