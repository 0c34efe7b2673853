import { setTimeout as sleep } from "node:timers/promises";
import { create } from "@bufbuild/protobuf";
import { timestampNow } from "@bufbuild/protobuf/wkt";
import { AuditEventSchema, AuditEventType, AuditOutcome } from "sallyport";
import { redisAuditSink, redisStore } from "sallyport/redis";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { issuer, outcome, sign, testGate, verdict } from "../support/issuer.js";
import { freePort, hasRedis, moveSlot, startCluster, until } from "../support/redis.js";
import { sessionNode } from "../support/sessions.js";

const MINUTE = 60_000;
const limit = { attempts: 1, windowSeconds: 600 };
const session = (key) => ({ key, subjectKey: "ada", token: "t", record: key, ttl: MINUTE, revocationTtl: MINUTE });
const event = (id) =>
  create(AuditEventSchema, {
    version: 1,
    id,
    time: timestampNow(),
    type: AuditEventType.LOGIN,
    outcome: AuditOutcome.SUCCESS,
  });
/** An answer, or `undefined` for an outage. */
const unlessDown = (call) =>
  call.then(
    (value) => ({ value }),
    (error) => void expect(error.reason).toBe("STORE_UNAVAILABLE"),
  );

describe.skipIf(!hasRedis)("on a Redis Cluster", { timeout: 60_000 }, () => {
  let cluster;
  beforeAll(async () => {
    cluster = await startCluster(2);
  });
  afterAll(() => cluster?.stop());
  const open = (namespace, options) => redisStore(cluster.client(options), { namespace, timeout: "10s" });

  it("gives the right answer or none at each step of a slot's move, and leaves no key on both shards", async () => {
    const namespace = "steps";
    const client = cluster.client({ retryDelayOnTryAgain: 1 });
    const { revocations, sessions, records, limits } = redisStore(client, { namespace, timeout: "10s" });
    const sink = redisAuditSink(client, { namespace, timeout: "10s" });
    await sink.write([event("old")]);
    await revocations.revoke([{ key: "gone", ttl: MINUTE }]);
    await sessions.create(session("old"), 1);
    await records.swap("keys", "old", undefined, { value: "v", group: "g" });
    await limits.consume("old", limit);
    const countSince = await revocations.mark();

    const reads = [
      [() => revocations.has("gone"), true],
      [() => revocations.has("absent"), false],
      [() => countSince("gone"), 0],
      [async () => (await sessions.read("old", "t"))?.current, true],
      [async () => (await sessions.list("ada")).includes("old"), true],
      [() => records.get("keys", "old"), "v"],
      [() => records.swap("keys", "old", undefined, { value: "taken twice" }), false],
      [async () => (await records.list("keys", "g", { limit: 100 })).some(({ id }) => id === "old"), true],
      [async () => (await limits.consume("old", limit)) > 0, true],
      [async () => (await sink.query({})).events.some(({ id }) => id === "old"), true],
    ];
    const writes = [
      [(key) => revocations.revoke([{ key, ttl: MINUTE }]), (key) => revocations.has(key)],
      [(key) => sessions.create(session(`s${key}`), 1), (key) => sessions.read(`s${key}`, "t")],
      [(key) => records.swap("keys", key, undefined, { value: "v", group: "g" }), (key) => records.get("keys", key)],
      [(key) => limits.consume(key, limit), (key) => limits.consume(key, limit)],
      [(id) => sink.write([event(id)]), async (id) => (await sink.query({})).events.find((e) => e.id === id)],
    ];
    const acknowledged = [];
    async function between(moved) {
      const key = `new${moved}`;
      await Promise.all([
        ...reads.map(async ([read, value]) => expect([{ value }, undefined]).toContainEqual(await unlessDown(read()))),
        ...writes.map(
          async ([write, isKept]) => (await unlessDown(write(key))) && acknowledged.push(() => isKept(key)),
        ),
      ]);
    }
    await moveSlot(cluster, { namespace, between });

    for (const [read, value] of reads) expect(await read()).toBe(value);
    expect(acknowledged.length).toBeGreaterThan(5);
    for (const isKept of acknowledged) expect(await isKept()).toBeTruthy();
  });

  it("keeps a running gate in service through a long move, and a new one out of it until the end", async () => {
    const namespace = "long";
    const running = testGate({ store: open(namespace), maxRevocationLag: "2s" });
    await running.ready("20s");
    await running.revoke({ issuer, tokenId: "revoked" });
    const [revoked, good] = [await sign({ jti: "revoked" }), await sign()];
    const probed = open(namespace, { retryDelayOnTryAgain: 1 });
    let newcomer;
    async function between() {
      if (!newcomer) {
        newcomer = testGate({ store: open(namespace) });
        await sleep(2100);
      }
      const now = performance.now();
      await until(() => running.stats().revocationLag < performance.now() - now);
      expect(await verdict(newcomer, revoked)).toBe("REVOCATIONS_UNAVAILABLE");
      expect(await outcome(probed.check())).toBe("ok");
    }
    await moveSlot(cluster, { namespace, between });
    await newcomer.ready("20s");
    expect([await verdict(newcomer, revoked), await verdict(newcomer, good)]).toEqual(["TOKEN_REVOKED", "ok"]);
    await newcomer.revoke({ issuer, tokenId: "later" });
    await expect.poll(() => verdict(running, sign({ jti: "later" }))).toBe("TOKEN_REVOKED");
  });

  it("loses no login, refresh or logout while the slot moves there and back under load", async () => {
    const namespace = "load";
    const nodes = [await sessionNode(open(namespace)), await sessionNode(open(namespace))];
    const [kept, ended] = [[], []];
    let isMoving = true;
    const persist = async (call) => {
      for (;;) {
        const answer = await unlessDown(call());
        if (answer) return answer.value;
      }
    };
    async function user(index) {
      const [here, there] = [nodes[index % 2].sessions, nodes[(index + 1) % 2].sessions];
      for (let round = 0; isMoving; round++) {
        const first = await persist(() => here.issue({ subject: `user${index}` }));
        const pair = await persist(() => there.refresh(first.refreshToken));
        if (round % 2) await persist(() => here.revoke(pair.accessToken));
        (round % 2 ? ended : kept).push(pair);
        await sleep(40);
      }
    }
    const load = Promise.all([0, 1, 2].map(user));
    try {
      for (let move = 0; move < 2; move++) {
        const before = ended.length;
        await Promise.race([load, until(() => ended.length > before + 2)]);
        await moveSlot(cluster, { namespace });
      }
    } finally {
      isMoving = false;
    }
    await load;

    const { gate, sessions } = await sessionNode(open(namespace));
    for (const { refreshToken } of kept) expect(await outcome(sessions.refresh(refreshToken))).toBe("ok");
    for (const one of [gate, ...nodes.map((node) => node.gate)])
      for (const { accessToken } of ended) await expect.poll(() => verdict(one, accessToken)).toBe("TOKEN_REVOKED");
  });

  it.each(["one", "two", "three", "four"])("shares automatic pipelines with the application in %s", async (name) => {
    const client = cluster.client({ enableAutoPipelining: true });
    const { records } = redisStore(client, { namespace: name, timeout: "10s" });
    await client.ping();
    const calls = [client.set("a", 1), client.set("b", 1), records.swap("c", "x", undefined, { value: "v" })];
    expect(await Promise.all(calls)).toEqual(["OK", "OK", true]);
  });

  it("refuses a keyPrefix that turns hash tags off", () => {
    expect(() => open("shop", { keyPrefix: "app{}:", lazyConnect: true })).toThrow(/keyPrefix turns hash tags off/);
  });

  it("follows revocations through natMap", async () => {
    const hidden = await startCluster(1, [`cluster-announce-port ${await freePort()}`]);
    try {
      const [{ admin, port }] = hidden.nodes;
      await admin.config("SET", "cluster-announce-ip", "127.0.0.1");
      const [, announced] = await admin.call("CONFIG", "GET", "cluster-announce-port");
      const natMap = { [`127.0.0.1:${announced}`]: { host: "127.0.0.1", port } };
      const [here, there] = [0, 1].map(() => testGate({ store: redisStore(hidden.client({ natMap })) }));
      await Promise.all([here.ready("20s"), there.ready("20s")]);
      await here.revoke({ issuer, tokenId: "a" });
      await expect.poll(() => verdict(there, sign({ jti: "a" }))).toBe("TOKEN_REVOKED");
    } finally {
      await hidden.stop();
    }
  });
});
