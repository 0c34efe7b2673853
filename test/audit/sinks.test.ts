import { randomUUID } from "node:crypto";
import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { AuditEventSchema, AuditEventType, AuditOutcome, createAudit, memoryAuditSink } from "sallyport";
import { postgresAuditSink, postgresStore } from "sallyport/postgres";
import { redisAuditSink } from "sallyport/redis";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { outcome, recordingLogger } from "../support/issuer.js";
import { freshSchema, hasPostgres, startPostgres } from "../support/postgres.js";
import { relayedPool } from "../support/postgres-relay.js";
import { hasRedis, startCluster, startRedis } from "../support/redis.js";

const { LOGIN, LOGOUT, REFRESH, REVOCATION, DENIAL, AUTHENTICATION_FAILED, API_KEY_USED } = AuditEventType;
const { SUCCESS, FAILURE } = AuditOutcome;
const HOUR = 3_600_000;

const event = ({ at = Date.now(), ...fields } = {}) =>
  create(AuditEventSchema, {
    version: 1,
    id: randomUUID(),
    time: timestampFromMs(at),
    type: LOGIN,
    outcome: SUCCESS,
    ...fields,
  });
const many = (length, fields) => Array.from({ length }, () => event(fields));
const found = async (sink, query) => (await sink.query(query)).events;

const redisPlace = (name, start, clientOptions) => ({
  name,
  available: hasRedis,
  async start() {
    const server = await start();
    const client = server.client(clientOptions);
    return {
      stop: server.stop,
      open: (options, count) =>
        Array(count)
          .fill(randomUUID())
          .map((namespace) => redisAuditSink(client, { namespace, timeout: "10s", ...options })),
    };
  },
});

/** `open` gives several sinks over one empty place, as several nodes would have. */
const places = [
  {
    name: "memory",
    available: true,
    start: () => ({ open: (options, count) => Array(count).fill(memoryAuditSink(options)), stop() {} }),
  },
  redisPlace("Redis", startRedis),
  redisPlace("Redis Cluster with a keyPrefix", startCluster, { keyPrefix: "app:" }),
  {
    name: "PostgreSQL",
    available: hasPostgres,
    async start() {
      const server = await startPostgres();
      const pool = server.pool();
      return {
        stop: server.stop,
        open: (options, count) =>
          Array(count)
            .fill(freshSchema())
            .map((schema) => postgresAuditSink(pool, { schema, timeout: "10s", ...options })),
      };
    },
  },
];

describe.each(places.filter(({ available }) => available))("$name", ({ name, start }) => {
  let place;
  beforeAll(async () => {
    place = await start();
  });
  afterAll(() => place?.stop());
  const open = (options) => place.open(options, 1)[0];

  it("gives back whole events, the latest first", async () => {
    const sink = open();
    expect(await sink.query()).toEqual({ events: [] });
    const full = event({
      type: DENIAL,
      outcome: FAILURE,
      reason: "ROLE_MISSING",
      issuer: "https://issuer.test",
      subject: "é😀'\"\\",
      tenantId: "acme",
      actor: { issuer: "i", subject: "s", tenantId: "t", services: ["orders"] },
      method: "GET /orders/7",
      address: "::1",
      userAgent: "a\nb",
      requestId: "r",
      details: { constructor: "x" },
    });
    const events = [event(), full, event()];
    await sink.write(events);
    await sink.write([]);
    expect(await sink.query()).toEqual({ events: events.toReversed() });
  });

  it("selects by issuer, subject, tenant, type and time", async () => {
    const sink = open();
    const now = Date.now();
    await sink.write([
      event({ requestId: "a", at: now - 3, issuer: "one", subject: "ada", tenantId: "acme" }),
      event({ requestId: "b", at: now - 2, issuer: "two", subject: "ada", tenantId: "acme", type: LOGOUT }),
      event({ requestId: "c", at: now - 1, issuer: "one", subject: "__proto__", tenantId: "%", outcome: FAILURE }),
      event({ requestId: "d", at: now, type: DENIAL, outcome: FAILURE }),
    ]);
    for (const [query, expected] of [
      [{ subject: "ada" }, "ba"],
      [{ subject: "ada", issuer: "one" }, "a"],
      [{ subject: "__proto__" }, "c"],
      [{ subject: "' OR ''='" }, ""],
      [{ tenantId: "acme" }, "ba"],
      [{ tenantId: "%" }, "c"],
      [{ type: LOGIN }, "ca"],
      [{ type: [LOGOUT, DENIAL] }, "db"],
      [{ type: [] }, ""],
      [{ since: new Date(now - 1) }, "dc"],
      [{ until: new Date(now - 1) }, "ba"],
      [{ since: new Date(-8.64e15), until: new Date(8.64e15) }, "dcba"],
      [{ tenantId: "acme", type: LOGIN, since: new Date(now - 3), until: new Date(now) }, "a"],
      [{ cursor: "" }, "dcba"],
      [{ cursor: "0" }, ""],
    ]) {
      expect((await found(sink, query)).map(({ requestId }) => requestId).join(""), JSON.stringify(query)).toBe(
        expected,
      );
    }
  });

  it("pages without a gap or a repeat while more arrives", async () => {
    const sink = open();
    const events = Array.from({ length: 1500 }, (_, index) =>
      event({ type: index % 3 ? LOGIN : LOGOUT, subject: index % 100 ? "bob" : "ada" }),
    );
    await sink.write(events);
    const pages = [];
    let cursor;
    do {
      const page = await sink.query({ subject: "ada", limit: 5, cursor });
      await sink.write([event({ subject: "ada", type: REFRESH })]);
      pages.push(page.events);
      cursor = page.cursor;
    } while (cursor);
    expect(pages).toHaveLength(3);
    expect(pages.flat()).toEqual(events.filter(({ subject }) => subject === "ada").reverse());
    expect([(await found(sink)).length, (await found(sink, { limit: 1001 })).length]).toEqual([100, 1000]);
  });

  it("keeps the latest maxEvents of each kind, so that no flood pushes out another kind", async () => {
    const sink = open({ maxEvents: 3 });
    const kept = [event(), event({ type: REVOCATION })];
    await sink.write(kept);
    for (const kind of [
      ...[AUTHENTICATION_FAILED, LOGIN, REFRESH, DENIAL].map((type) => ({ type, outcome: FAILURE })),
      ...[API_KEY_USED, LOGOUT].map((type) => ({ type })),
    ]) {
      const flood = many(50, kind);
      await sink.write(flood.slice(0, 49));
      await sink.write(flood.slice(49));
      kept.push(...flood.slice(-3));
    }
    expect(await found(sink)).toEqual(kept.reverse());
  });

  it("shows nothing older than keepFor", async () => {
    const sink = open({ keepFor: "1h" });
    const [old, recent] = [HOUR + 1, HOUR - 60_000].map((age) => event({ at: Date.now() - age }));
    await sink.write([recent, old]);
    expect(await found(sink, { since: new Date(0) })).toEqual([recent]);
  });

  it("takes batches from several nodes at once", async () => {
    const sinks = place.open({ maxEvents: 50 }, 4);
    await Promise.all([...sinks, ...sinks].map((sink) => sink.write(many(10))));
    expect(new Set((await found(sinks[0])).map(({ id }) => id)).size).toBe(50);
  });

  // A write to memory cannot fail, so it is never sent again.
  if (name !== "memory")
    it("keeps one copy of a batch that is sent again", async () => {
      const sink = open({ maxEvents: 3 });
      const batch = many(2);
      await sink.write([event()]);
      await Promise.all([sink.write(batch), sink.write(batch)]);
      expect(new Set((await found(sink)).map(({ id }) => id)).size).toBe(3);
    });

  it("finds ids that hold NUL, a lone surrogate or too much, and never confuses two", async () => {
    const sink = open();
    const audit = createAudit({ sinks: [sink], timeout: "20s", logger: recordingLogger() });
    const long = "語".repeat(5000);
    const ids = ["a\0", "a\ud800", "a\ufffd", `${long}1`, `${long}2`, `${"x".repeat(232)}${"😀".repeat(20)}`];
    for (const [index, id] of ids.entries()) {
      const details = { index: `${index}`, [id]: id, ["__proto__"]: "x" };
      audit.record({ type: "login", outcome: "success", who: { issuer: id, subject: id, tenantId: id }, details });
    }
    await audit.flush();
    expect(audit.dropped).toBe(0);
    for (const [index, id] of ids.entries()) {
      const events = await found(sink, { issuer: id, subject: id, tenantId: id });
      expect(events.map(({ details }) => details.index)).toEqual([`${index}`]);
      expect(await found(sink, { tenantId: events[0].tenantId })).toEqual(events);
    }
  });

  it("refuses to guess at an event of a later version", async () => {
    const sink = open();
    await sink.write([event({ version: 2 })]);
    expect(await outcome(sink.query())).toBe("STORE_UNAVAILABLE");
  });

  it("refuses bad options and queries by name", async () => {
    for (const [option, value] of Object.entries({ maxEvents: 0, keepFor: 5, max: 1 })) {
      expect(() => open({ [option]: value })).toThrow(option);
    }
    const bad = { tenantId: "", subject: null, type: "login", since: 5, until: new Date(""), limit: 0, tenant: "a" };
    for (const [field, value] of [...Object.entries(bad), ["cursor", "1 OR 1"], ["cursor", "9".repeat(17)]]) {
      await expect(open().query({ [field]: value })).rejects.toThrow(field);
    }
  });
});

describe.skipIf(!hasRedis)("in Redis", () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());

  it("gives every key a lifetime, and trims old entries from streams that are still written", async () => {
    const open = (keepFor) => redisAuditSink(server.client(), { namespace: "aged", keepFor, timeout: "10s" });
    await open("1h").write([event(), event({ type: LOGOUT })]);
    const keys = await server.admin.keys("{aged}*");
    expect(keys).toHaveLength(5);
    for (const key of keys) expect(await server.admin.pttl(key)).toBeGreaterThan(0);
    await sleep(20);
    await open("10ms").write([event()]);
    expect(await server.admin.xlen("{aged}:v1:audit:logout:success")).toBe(0);
  });

  it("remembers 10,000 batches", async () => {
    const sink = redisAuditSink(server.client(), { namespace: "many", maxEvents: 1, timeout: "20s" });
    await Promise.all(many(10_001).map((one) => sink.write([one])));
    expect(await server.admin.zcard("{many}:v1:audit-batches")).toBe(10_000);
  });

  it("delivers an event once through a server that hangs and comes back", async () => {
    const sink = redisAuditSink(server.client(), { timeout: "200ms" });
    const audit = createAudit({ sinks: [sink], logger: recordingLogger() });
    await expect.poll(() => outcome(sink.query())).toBe("ok");
    server.freeze();
    audit.record({ type: "login", outcome: "success" });
    for (let attempt = 0; attempt < 3; attempt++) expect(await outcome(sink.query())).toBe("STORE_UNAVAILABLE");
    server.thaw();
    await audit.flush();
    await expect.poll(() => found(sink)).toHaveLength(1);
  });
});

describe.skipIf(!hasPostgres)("in PostgreSQL", () => {
  let server;
  beforeAll(async () => {
    server = await startPostgres();
  });
  afterAll(() => server?.stop());

  it("deletes old rows, and catches up with a lowered limit by steps, beside a store", async () => {
    const [pool, schema] = [server.pool(), freshSchema()];
    const open = (options) => postgresAuditSink(pool, { schema, timeout: "20s", ...options });
    const count = async () =>
      Number((await server.sql(`SELECT count(*) FROM ${schema}.sallyport_audit_events`))[0].count);
    await Promise.all([
      postgresStore(pool, { schema, timeout: "20s" }).check(),
      open().write([event({ type: LOGOUT, at: Date.now() - 2 * HOUR }), ...many(2002)]),
    ]);
    const strict = open({ maxEvents: 1, keepFor: "1h" });
    await strict.write([event()]);
    expect(await count()).toBe(2);
    await strict.write([event()]);
    expect(await count()).toBe(1);
  });

  it("delivers what was recorded during an outage", async () => {
    const { pool, cut, deliver } = await relayedPool(server);
    const sink = postgresAuditSink(pool, { schema: freshSchema(), timeout: "10s" });
    const audit = createAudit({ sinks: [sink], logger: recordingLogger() });
    cut();
    audit.record({ type: "login", outcome: "success" });
    for (let attempt = 0; attempt < 3; attempt++) expect(await outcome(sink.query())).toBe("STORE_UNAVAILABLE");
    await deliver();
    await expect.poll(() => found(sink)).toHaveLength(1);
    expect(audit.dropped).toBe(0);
  });
});
