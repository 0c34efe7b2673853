import { once } from "node:events";
import { createServer } from "node:net";
import pg from "pg";
import { RateLimiterPostgres } from "rate-limiter-flexible";
import { postgresAuditSink, postgresStore } from "sallyport/postgres";
import { describe, expect, it, onTestFinished, vi } from "vitest";
import { outcome } from "../support/issuer.js";
import { freshSchema } from "../support/postgres.js";
import { causeOf, follow, MINUTE, revoke, session, withPostgres } from "./postgres-helpers.js";

const schema = freshSchema();
const options = { schema, timeout: "10s" };
let server;
let plain;
withPostgres(async (started) => {
  server = started;
  plain = postgresStore(server.pool(), options);
  await plain.check();
});

function poolWith(settings) {
  const pool = server.pool(settings);
  onTestFinished(() => pool.end());
  return pool;
}

/** Uses every part of a store, on keys of its own, and has an ordinary node read the result. */
async function exercise(pool) {
  const store = postgresStore(pool, options);
  const [name, text] = [freshSchema(), "é\0😀"];
  const [seen, peer] = [await follow(store), await follow(plain)];
  await store.sessions.create(session({ key: `${name} session`, subjectKey: name, record: text }), 7);
  expect(await store.sessions.read(`${name} session`, "first")).toEqual({ record: text, startedAt: 7, current: true });
  expect(await store.records.swap("a", name, undefined, { value: text, ttl: MINUTE })).toBe(true);
  expect(await plain.records.get("a", name)).toBe(text);
  const attempt = () => store.limits.consume(name, { attempts: 1, windowSeconds: 60 });
  expect([await attempt(), (await attempt()) > 0]).toEqual([0, true]);
  await revoke(store, name);
  await store.revocations.invalidate(text);
  await revoke(plain, `${name} theirs`);
  await Promise.all([seen.caughtUp(), peer.caughtUp()]);
  expect([seen.revoked.has(`${name} theirs`), peer.revoked.has(`${name} session`), peer.subjects]).toEqual([
    true,
    true,
    [text],
  ]);
  expect(await postgresAuditSink(pool, options).query()).toEqual({ events: [] });
  seen.stop();
}

it.each([
  { max: 1 },
  { binary: true },
  { pipeline: true },
  { types: { getTypeParser: () => () => "garbled" } },
  { maxUses: 2 },
  { idleTimeoutMillis: 1, maxLifetimeSeconds: 0.05, allowExitOnIdle: true },
  { client_encoding: "latin1", options: "-c client_encoding=LATIN1" },
  { options: "-c search_path=nowhere -c bytea_output=escape -c array_nulls=off -c standard_conforming_strings=off" },
  { options: "-c DateStyle=German -c IntervalStyle=iso_8601 -c TimeZone=Pacific/Chatham" },
  { options: "-c default_transaction_isolation=serializable -c synchronous_commit=off" },
])("works on a pool with %j", (settings) => exercise(poolWith(settings)));

it("leaves the client's own options as they were", async () => {
  const pool = poolWith({ binary: true, query_timeout: 1000, max: 1 });
  await postgresStore(pool, options).check();
  expect((await pool.query("SELECT $1::int", [1])).fields[0].format).toBe("binary");
  await expect(pool.query("SELECT pg_sleep(5)")).rejects.toThrow("Query read timeout");
});

it("goes by its own timeout, not by the pool's shorter ones", async () => {
  const timeouts = {
    statement_timeout: 500,
    query_timeout: 1,
    lock_timeout: 1,
    idle_in_transaction_session_timeout: 500,
  };
  const store = postgresStore(poolWith(timeouts), options);
  await expect.poll(() => outcome(store.check())).toBe("ok");
  const blocker = await poolWith({}).connect();
  await blocker.query(`BEGIN; LOCK ${schema}.sallyport_records`);
  const reading = outcome(store.records.get("a", "b"));
  await blocker.query("SELECT pg_sleep(0.8); COMMIT");
  blocker.release();
  expect(await reading).toBe("ok");
});

it("follows a database that is set read-only, and says why it cannot write", async () => {
  await revoke(plain, "early");
  const store = postgresStore(poolWith({ options: "-c default_transaction_read_only=on" }), options);
  expect((await follow(store)).revoked.has("early")).toBe(true);
  for (const call of [() => store.check(), () => revoke(store, "key")]) {
    expect(await causeOf(call())).toMatch(/^STORE_UNAVAILABLE.*read-only transaction/);
  }
});

it("survives the loss of an idle connection in a pool without an error listener", async () => {
  const pool = new pg.Pool({ connectionString: server.url, application_name: "unheard" });
  onTestFinished(() => pool.end());
  const store = postgresStore(pool, options);
  await store.check();
  postgresAuditSink(pool, options);
  expect(pool.listenerCount("error")).toBe(1);
  await server.sql("SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE application_name = 'unheard'");
  await expect.poll(() => pool.totalCount).toBe(0);
  await store.check();
});

it("names connectionTimeoutMillis when a pool without it hangs", async () => {
  const sockets = [];
  const silent = createServer((socket) => sockets.push(socket));
  await once(silent.listen(0, "127.0.0.1"), "listening");
  const pool = new pg.Pool({ host: "127.0.0.1", port: silent.address().port, user: "postgres" });
  expect(await causeOf(postgresStore(pool, { timeout: "100ms" }).check())).toMatch("set its connectionTimeoutMillis");
  silent.close();
  for (const socket of sockets) socket.destroy();
  await pool.end();
});

it("lets the pool of a script that has revoked run empty, so that the script can exit", async () => {
  const pool = poolWith({ idleTimeoutMillis: 10 * MINUTE });
  await revoke(postgresStore(pool, options), "by a script");
  await expect.poll(() => pool.totalCount).toBe(0);
});

describe("login limits", () => {
  const limit = { attempts: 1, windowSeconds: 600 };
  const row = async (key) => (await server.sql(`SELECT * FROM ${schema}.sallyport_limits WHERE key = '${key}'`))[0];
  const set = (key, change) => server.sql(`UPDATE ${schema}.sallyport_limits SET ${change} WHERE key = '${key}'`);

  it("keep their windows by the server's clock", async () => {
    const now = Date.now();
    const clock = vi.spyOn(Date, "now");
    onTestFinished(() => clock.mockRestore());
    clock.mockReturnValue(now - 60 * MINUTE);
    expect(await plain.limits.consume("skewed", limit)).toBe(0);
    clock.mockReturnValue(now + 60 * MINUTE);
    const wait = await plain.limits.consume("skewed", limit);
    expect([wait > 9 * MINUTE, wait <= 10 * MINUTE]).toEqual([true, true]);
    await set("skewed", "expire = expire - 600000");
    clock.mockReturnValue(now - 60 * MINUTE);
    expect(await plain.limits.consume("skewed", limit)).toBe(0);
  });

  it("give no extra attempt for a refund of nothing", async () => {
    await plain.limits.refund("refunded", limit);
    await plain.limits.consume("refunded", limit);
    for (let n = 0; n < 3; n++) await plain.limits.refund("refunded", limit);
    expect((await row("refunded")).points).toBe(0);
    await set("refunded", "points = -5");
    expect(await plain.limits.consume("refunded", limit)).toBe(0);
    expect(await plain.limits.consume("refunded", limit)).toBeGreaterThan(0);
  });

  it("share their counts with rate-limiter-flexible, as version 0.1 uses it", async () => {
    const table = { schemaName: schema, tableName: "sallyport_limits", tableCreated: true, keyPrefix: "" };
    const storeClient = poolWith({});
    const old = new RateLimiterPostgres({
      ...table,
      storeClient,
      points: 9,
      duration: 600,
      clearExpiredByTimeout: false,
    });
    await plain.limits.consume("ours first", limit);
    expect((await old.consume("ours first")).consumedPoints).toBe(2);
    await old.consume("theirs first");
    expect(await plain.limits.consume("theirs first", limit)).toBeGreaterThan(9 * MINUTE);
  });
});
