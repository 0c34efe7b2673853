import type { Revocation, Store } from "../../model/store.js";
import { Followers } from "../followers.js";
import { type Cursor, head, invalidate, revocationsAfter, revocationsIn, revoke } from "./changes.js";
import { confirmEarlierWrites } from "./commit.js";
import type { PostgresPool } from "./connection-queue.js";
import { openDatabase, type PostgresOptions } from "./database.js";
import { Feed } from "./feed.js";
import { postgresLimits } from "./limits.js";
import { RecentWrites } from "./recent-writes.js";
import { postgresRecords } from "./records.js";
import { createSession, postgresSessions } from "./sessions.js";
import { sweeper } from "./sweep.js";
import { STORE_TABLES } from "./tables.js";
import type { Sql } from "./transaction.js";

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

/** Restores revocations that were made just now, for what is then left of their lifetimes. */
function restoring(revocations: readonly Revocation[]): (sql: Sql) => Promise<Cursor> {
  const madeAt = performance.now();
  return async (sql) => {
    const age = Math.floor(performance.now() - madeAt);
    // One that has run out is still sent, since a session that it ended may be back and can last much longer.
    const left = revocations.map((one) => ({ ...one, ttl: Math.max(one.ttl - age, 1) }));
    return (await revoke(sql, "restore", left)) ?? head(sql);
  };
}

/** A store in PostgreSQL 13 or later, for a fleet. It migrates its tables on first use. The pool stays yours to end. */
export function postgresStore(pool: PostgresPool, options: PostgresOptions = {}): Store {
  const database = openDatabase("postgresStore", pool, options, STORE_TABLES);
  const followers = new Followers();
  const recent = new RecentWrites(database, () => followers.size > 0);
  const sweep = sweeper(database);
  const ordered = inOrder();

  return {
    revocations: {
      async revoke(list) {
        const keys = list.map(({ key }) => key);
        const write = (after: Promise<unknown>) =>
          database.run((sql) => revoke(sql, "revoke", list), { after, urgent: true });
        const entry = await ordered(keys, write);
        if (!entry) return;
        const revoked = revocationsIn(entry);
        recent.add(entry, restoring(revoked));
        followers.revoked(revoked);
      },
      has: (key) =>
        database.run(async (sql) => {
          const found = await sql("SELECT FROM sallyport_revocations WHERE key = $1 AND expires_at > now()", [key]);
          // A logout that is sent again succeeds on this answer alone.
          if (found.length > 0) await confirmEarlierWrites(sql);
          return found.length > 0;
        }),
      async invalidate(...change) {
        const write = (sql: Sql) => invalidate(sql, ...change);
        recent.add(await database.run(write), write);
        followers.invalidated(...change);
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
