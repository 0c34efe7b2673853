import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import pg from "pg";
import { createSessions } from "sallyport";
import { postgresStore } from "sallyport/postgres";
import { storeContract } from "sallyport/testing";
import { describe, expect, it } from "vitest";
import { audience, issuer, key, outcome, testGate, verdict } from "../support/issuer.js";
import { freshSchema } from "../support/postgres.js";
import { relayedPool } from "../support/postgres-relay.js";
import { causeOf, follow, MINUTE, revoke, session, withPostgres } from "./postgres-helpers.js";

let server;
let pool;
withPostgres((started) => {
  server = started;
  pool = server.pool();
});

const open = (schema = freshSchema(), from = pool, timeout = "10s") => postgresStore(from, { schema, timeout });
const count = async (table) => Number((await server.sql(`SELECT count(*) FROM ${table}`))[0].count);

describe("options", () => {
  it.each([
    [{ schema: 'a"; DROP TABLE b' }, "schema"],
    [{ schema: "" }, "schema"],
    [{ schema: "pg_temp" }, "schema"],
    [{ schema: "a".repeat(64) }, "schema"],
    [{ timeout: 5 }, "timeout"],
    [{ namespace: "a" }, "unknown option namespace"],
  ])("refuses %j", (options, name) => expect(() => postgresStore(pool, options)).toThrow(name));

  it.each([undefined, "postgres://", new pg.Client()])("refuses what is not a pool: %#", (given) =>
    expect(() => postgresStore(given)).toThrow("pool must be a Pool"),
  );

  it("keeps schemas apart, whatever their names", async () => {
    const [one, other] = [open("select"), open(freshSchema().padEnd(63, "x"))];
    await revoke(one, "key");
    expect([await one.revocations.has("key"), await other.revocations.has("key")]).toEqual([true, false]);
  });
});

describe("migrations", () => {
  it("runs each step once when nodes start together", async () => {
    const schema = freshSchema();
    const pools = Array.from({ length: 12 }, () => server.pool({ max: 1 }));
    await Promise.all(pools.map((own) => open(schema, own).check()));
    await Promise.all(pools.map((own) => own.end()));
    expect(await server.sql(`SELECT name, version FROM ${schema}.sallyport_migrations`)).toEqual([
      { name: "store", version: 1 },
    ]);
  });

  it("refuses tables of a later version", async () => {
    const schema = freshSchema();
    await open(schema).check();
    await server.sql(`INSERT INTO ${schema}.sallyport_migrations VALUES ('store', 2)`);
    expect(await causeOf(open(schema).records.get("a", "b"))).toMatch(/^STORE_UNAVAILABLE.*version 2.*knows 1/);
  });

  it("leaves nothing of a step that failed, and tries again", async () => {
    const schema = freshSchema();
    await server.sql(`CREATE SCHEMA ${schema}; CREATE TABLE ${schema}.sallyport_limits ()`);
    const store = open(schema);
    expect(await causeOf(store.check())).toMatch(/cannot migrate.*already exists/);
    await server.sql(`DROP TABLE ${schema}.sallyport_limits`);
    await store.check();
  });

  it("serves a role that may create nothing, once the owner has migrated", async () => {
    const [schema, role] = [freshSchema(), freshSchema()];
    await server.sql(`CREATE ROLE ${role}`);
    const restricted = server.pool({ options: `-c role=${role}` });
    const store = open(schema, restricted);
    expect(await causeOf(store.check())).toMatch(/cannot migrate.*permission denied/);
    await open(schema).check();
    await server.sql(`GRANT USAGE ON SCHEMA ${schema} TO ${role};
      GRANT SELECT, INSERT, UPDATE, DELETE ON ALL TABLES IN SCHEMA ${schema} TO ${role}`);
    for (const { run } of storeContract) await run(store);
  });
});

describe("the application's pool", () => {
  it("gets its connections back as they were", async () => {
    const single = server.pool({ max: 1 });
    const settings = async () =>
      (await single.query("SELECT current_setting('search_path') a, current_setting('statement_timeout') b")).rows;
    const before = await settings();
    await open(freshSchema(), single).limits.consume("key", { attempts: 1, windowSeconds: 1 });
    expect(await settings()).toEqual(before);
    const client = await single.connect();
    expect(client.listenerCount("error")).toBe(0);
    client.release();
  });

  it("serves the feed ahead of a flood of calls, and turns calls away past 10,000", async () => {
    const single = server.pool({ max: 1 });
    const store = open(freshSchema(), single, "60s");
    const seen = await follow(store);
    let answered = 0;
    const flood = Array.from({ length: 400 }, () => store.revocations.has("key").then(() => answered++));
    await seen.caughtUp();
    expect(answered).toBeLessThan(400);
    await Promise.all(flood);
    seen.stop();

    const brief = open(freshSchema(), single, "2s");
    await brief.check();
    const client = await single.connect();
    const causes = await Promise.all(Array.from({ length: 16 + 10_001 }, () => causeOf(brief.check())));
    expect(causes.filter((cause) => cause.includes("too many calls"))).toHaveLength(1);
    expect(single.waitingCount).toBeLessThan(20);
    client.release();
    await expect.poll(() => outcome(brief.check())).toBe("ok");
  });
});

it("keeps values as they are", async () => {
  const { records } = open();
  const value = "\0'\"\\x00 $1 {a,b} é 😀; DROP TABLE sallyport_records --";
  await records.swap("__proto__", "constructor", undefined, { value, group: "NULL" });
  expect(await records.list("__proto__", "NULL", { limit: 5 })).toEqual([{ id: "constructor", value }]);
  expect(await records.swap("__proto__", "constructor", value, undefined)).toBe(true);
});

describe("deadlines", () => {
  async function relayed(options) {
    const schema = freshSchema();
    const direct = open(schema);
    await direct.sessions.create(session(), 1);
    const relay = await relayedPool(server, options);
    const store = open(schema, relay.pool, "500ms");
    await expect.poll(() => outcome(store.check())).toBe("ok");
    return { ...relay, direct, store };
  }

  describe.each(["BEGIN", "WITH moved", "COMMIT"])("a rotation that is held up at %s", (step) => {
    it("fails, frees its connection and never takes effect", async () => {
      const { store, direct, pool, holdFrom, deliver } = await relayed();
      holdFrom(step === "COMMIT" ? "  COMMIT\0" : step);
      const rotation = store.sessions.rotate(session({ token: "second" }), {
        token: "first",
        successor: "s",
        grace: 0,
      });
      expect(await outcome(rotation)).toBe("STORE_UNAVAILABLE");
      expect(pool.totalCount).toBe(pool.idleCount);
      await deliver();
      expect((await direct.sessions.read("session", "first")).current).toBe(true);
    });
  });

  it("returns a connection that came too late, unused", async () => {
    const { store, direct, pool } = await relayed({ max: 1 });
    const client = await pool.connect();
    expect(await outcome(store.records.swap("a", "b", undefined, { value: "late" }))).toBe("STORE_UNAVAILABLE");
    client.release();
    await expect.poll(() => [pool.idleCount, pool.waitingCount]).toEqual([1, 0]);
    expect(await direct.records.get("a", "b")).toBeUndefined();
  });

  it("survives a connection that is lost in mid-call, and reports every call as an outage", async () => {
    const { store, holdFrom, isHolding, cut, deliver } = await relayed();
    holdFrom("sallyport_records");
    const interrupted = outcome(store.records.get("a", "b"));
    await expect.poll(isHolding, { interval: 5 }).toBe(true);
    cut();
    const calls = [
      store.check(),
      revoke(store, "key"),
      store.sessions.create(session(), 1),
      store.limits.consume("key", { attempts: 1, windowSeconds: 1 }),
      store.limits.refund("key", { windowSeconds: 1 }),
    ];
    expect(new Set(await Promise.all([interrupted, ...calls.map(outcome)]))).toEqual(new Set(["STORE_UNAVAILABLE"]));
    await deliver();
    await expect.poll(() => outcome(store.check())).toBe("ok");
  });
});

it("does not queue a revocation behind other subjects' logins", async () => {
  const store = open(freshSchema(), server.pool({ max: 1 }));
  await store.check();
  let done = 0;
  const logins = Array.from({ length: 60 }, (_, n) =>
    store.sessions.create(session({ key: `k${n}`, subjectKey: `s${n}` }), 1).then(() => done++),
  );
  await revoke(store, "someone");
  expect(done).toBeLessThan(30);
  await Promise.all(logins);
});

describe("the feed", () => {
  async function fleet() {
    const schema = freshSchema();
    const writer = open(schema);
    await revoke(writer, "early");
    const relay = await relayedPool(server);
    const seen = await follow(open(schema, relay.pool));
    /** Runs `work` while the follower is cut off. */
    async function unseen(work) {
      relay.cut();
      await expect.poll(() => seen.failures).toBeGreaterThan(0);
      await work();
      await relay.deliver();
      await seen.caughtUp();
    }
    return { schema, writer, seen, unseen };
  }

  it("carries a logout to another node", async () => {
    const schema = freshSchema();
    const [here, there] = [pool, server.pool()].map((own) =>
      createSessions({ issuer, audience, keys: [key.privateKey], store: open(schema, own) }),
    );
    const gate = testGate({ authenticators: [there.authenticator] });
    await gate.ready();
    const { accessToken } = await here.issue({ subject: "ada" });
    expect(await verdict(gate, accessToken)).toBe("ok");
    await here.revoke(accessToken);
    await expect.poll(() => verdict(gate, accessToken)).toBe("TOKEN_REVOKED");
  });

  it("reads a backlog of more than a page from the log", async () => {
    const { writer, seen, unseen } = await fleet();
    await unseen(() => Promise.all(Array.from({ length: 101 }, () => revoke(writer, randomUUID()))));
    expect([seen.revoked.size, seen.resets]).toEqual([102, 0]);
  });

  it.each(["< 3", "= 2", "> 0"])("takes a new snapshot when the entries at %s were pruned", async (positions) => {
    const { schema, writer, seen, unseen } = await fleet();
    await unseen(async () => {
      for (const key of ["missed", "last"]) await revoke(writer, key);
      await server.sql(`DELETE FROM ${schema}.sallyport_changes WHERE position ${positions}`);
    });
    expect([[...seen.revoked.keys()].sort(), seen.resets]).toEqual([["early", "last", "missed"], 1]);
  });

  it("writes back what a database lost, though its log has grown as long again", async () => {
    const { schema, writer, seen, unseen } = await fleet();
    await unseen(async () => {
      await server.sql(`TRUNCATE ${schema}.sallyport_changes, ${schema}.sallyport_revocations`);
      await writer.sessions.create(session({ key: "early" }), 1);
      await revoke(writer, "new");
    });
    expect([seen.revoked.has("new"), await writer.revocations.has("early")]).toEqual([true, true]);
    expect(await writer.sessions.read("early", "first")).toBeUndefined();
  });

  it("rebuilds a schema that was dropped", async () => {
    const { schema, writer, unseen } = await fleet();
    await unseen(() => server.sql(`DROP SCHEMA ${schema} CASCADE`));
    expect(await writer.revocations.has("early")).toBe(true);
  });

  it("says nothing once it is stopped", async () => {
    const { writer, seen } = await fleet();
    seen.stop();
    const { asOf } = seen;
    await revoke(writer, "later");
    await sleep(100);
    expect([seen.revoked.has("later"), seen.asOf, seen.failures]).toEqual([false, asOf, 0]);
  });
});

it.each([
  // An empty log is given two entries, of which the second is the mark.
  "DELETE FROM % WHERE position = 2",
  "DELETE FROM % WHERE position = 3",
  "TRUNCATE %",
  "UPDATE % SET id = gen_random_uuid()",
  "UPDATE % SET kind = 'of a later version' WHERE position = 4",
])("cannot count revocations from a mark after %s", async (damage) => {
  const schema = freshSchema();
  const store = open(schema);
  const countSince = await store.revocations.mark();
  for (const key of ["key", "key too"]) await revoke(store, key);
  expect(await countSince("key")).toBe(1);
  await server.sql(damage.replace("%", `${schema}.sallyport_changes`));
  expect(await countSince("key")).toBe(Number.POSITIVE_INFINITY);
});

it("deletes what has expired, and nothing else", async () => {
  const schema = freshSchema();
  const store = open(schema);
  const table = (name) => `${schema}.sallyport_${name}`;
  await store.revocations.revoke(Array.from({ length: 1001 }, (_, index) => ({ key: `${index}`, ttl: 1 })));
  for (const key of ["old", "recent"]) {
    await store.sessions.create(session({ key: `session ${key}` }), 1);
    await store.sessions.rotate(session({ key: `session ${key}`, token: "second" }), {
      token: "first",
      successor: "s",
      grace: MINUTE,
    });
    await store.limits.consume(key, { attempts: 1, windowSeconds: 60 });
    await revoke(store, key);
  }
  await store.records.swap("a", "brief", undefined, { value: "v", ttl: 1 });
  await store.records.swap("a", "lasting", undefined, { value: "v" });
  await server.sql(`
    UPDATE ${table("sessions")} SET expires_at = now() WHERE key = 'session old';
    UPDATE ${table("successors")} SET expires_at = now() WHERE key = 'session old';
    UPDATE ${table("limits")} SET expire = 1 WHERE key = 'old';
    UPDATE ${table("changes")} SET created_at = now() - interval '61 minutes' WHERE position < 3`);
  await follow(open(schema));
  const left = { revocations: 2, sessions: 1, successors: 1, records: 1, limits: 1, changes: 2 };
  for (const [name, rows] of Object.entries(left)) await expect.poll(() => count(table(name))).toBe(rows);
});

describe("with transactions that overlap", () => {
  it("lets no session that began before a cutoff outlive its subject's revocation", async () => {
    const schema = freshSchema();
    const [here, there] = [open(schema), open(schema, server.pool())];
    await Promise.all([here.check(), there.check()]);
    for (let round = 0; round < 100; round++) {
      const started = session({ key: `session ${round}`, subjectKey: `subject ${round}` });
      const [cutoff] = await Promise.all([
        here.sessions.create(started, 1),
        there.revocations.revoke([{ key: started.subjectKey, cutoff: 5000, ttl: MINUTE }]),
      ]);
      expect((await here.sessions.read(started.key, "first"))?.startedAt).toBe(cutoff ? 5001 : undefined);
    }
  });

  it("is not blocked for long by a node that vanished with the lock", async () => {
    const schema = freshSchema();
    const direct = open(schema);
    await direct.check();
    const relay = await relayedPool(server);
    relay.holdFrom("WITH asked");
    const vanished = outcome(revoke(open(schema, relay.pool, "1s"), "lost"));
    await expect.poll(relay.isHolding).toBe(true);
    await revoke(direct, "key");
    expect(await vanished).toBe("STORE_UNAVAILABLE");
  });
});
