import { randomUUID } from "node:crypto";
import { redisStore } from "sallyport/redis";
import { afterAll, beforeAll, describe, expect, it, onTestFinished } from "vitest";
import { issuer, outcome, sign, testGate, verdict } from "../support/issuer.js";
import { hasRedis, startCluster, startRedis, startSentinel, until } from "../support/redis.js";
import { sessionNode } from "../support/sessions.js";

const limit = { attempts: 1, windowSeconds: 600 };
const refusalOf = (gate, jti) => verdict(gate, sign({ jti }));

describe.skipIf(!hasRedis)("an application's Redis client", { timeout: 60_000 }, () => {
  let sentinel;
  let cluster;
  let master;
  beforeAll(async () => {
    [sentinel, cluster] = await Promise.all([startSentinel(), startCluster(2)]);
    master = sentinel.master;
  });
  afterAll(() => Promise.all([sentinel?.stop(), cluster?.stop()]));

  async function worksWith(server, clientOptions, storeOptions) {
    const options = { namespace: randomUUID(), timeout: "10s", ...storeOptions };
    const [store, peer] = [0, 1].map(() => redisStore(server.client(clientOptions), options));
    const [here, there] = await Promise.all([sessionNode(store), sessionNode(peer)]);
    // Without an offline queue, calls fail until the client has connected.
    await until(() => Promise.all([store.check(), peer.check()]));
    const countSince = await peer.revocations.mark();
    const pair = await there.sessions.refresh((await here.sessions.issue({ subject: "ada" })).refreshToken);
    expect(await verdict(there.gate, pair.accessToken)).toBe("ok");
    await here.sessions.revoke(pair.accessToken);
    await expect.poll(() => verdict(there.gate, pair.accessToken)).toBe("TOKEN_REVOKED");
    await store.revocations.revoke([{ key: "k", ttl: 60_000 }]);
    expect([await countSince("k"), await peer.revocations.has("k"), await peer.revocations.has("l")]).toEqual([
      1,
      true,
      false,
    ]);
    await store.limits.consume("k", limit);
    await peer.limits.refund("k", limit);
    expect([await store.limits.consume("k", limit), (await peer.limits.consume("k", limit)) > 0]).toEqual([0, true]);
  }

  it.each([
    { keyPrefix: "app:", db: 3 },
    { lazyConnect: true },
    { enableOfflineQueue: false },
    { lazyConnect: true, enableOfflineQueue: false },
    { enableAutoPipelining: true },
    { autoResendUnfulfilledCommands: false, maxRetriesPerRequest: 0, retryStrategy: null },
    { maxRetriesPerRequest: null, enableReadyCheck: false },
    { commandTimeout: 5000, socketTimeout: 5000, blockingTimeout: 5000 },
    { readOnly: true },
    { stringNumbers: true, protocol: 2 },
    { protocol: 3, replyMapping: "resp3" },
  ])("works with %j", (options) => worksWith(master, options, { replicas: 1 }));

  it("works through Sentinel", () => worksWith(sentinel, {}, { replicas: 1 }));

  it.each([
    { keyPrefix: "{app}:" },
    { redisOptions: { keyPrefix: "app:", stringNumbers: true, commandTimeout: 5000 } },
    { lazyConnect: true, enableOfflineQueue: false },
    { enableAutoPipelining: true, keyPrefix: "app:" },
    { scaleReads: "slave" },
    { scaleReads: "all", slotsRefreshInterval: 1000 },
  ])("works on a Cluster with %j", (options) => worksWith(cluster, options));

  it("is refused if it asks Sentinel for a replica, or only monitors", () => {
    expect(() => redisStore(sentinel.client({ role: "slave", lazyConnect: true }))).toThrow(/role must be "master"/);
    expect(() => redisStore(master.client({ monitor: true, lazyConnect: true }))).toThrow(/monitor: true/);
  });

  it("gets no answer from a replica", async () => {
    const { revocations, records, sessions } = redisStore(sentinel.replica.client());
    const reads = [revocations.has("k"), revocations.mark(), records.get("c", "k"), sessions.read("k", "t")];
    expect(await Promise.all(reads.map(outcome))).toEqual(Array(4).fill("STORE_UNAVAILABLE"));
  });

  it.each(["before the store is made", "as the gate starts", "once the gate is ready"])(
    "is followed to a database that it selects %s",
    async (when) => {
      const options = { namespace: randomUUID(), timeout: "10s" };
      const other = testGate({ store: redisStore(master.client({ db: 2 }), options) });
      await other.revoke({ issuer, tokenId: "early" });
      const client = master.client();
      if (when === "before the store is made") await client.select(2);
      const store = redisStore(client, { ...options, replicas: 1 });
      const gate = testGate({ store });
      if (when === "once the gate is ready") await Promise.all([gate.ready(), store.check()]);
      await client.select(2);
      await gate.ready();
      if (when !== "once the gate is ready") expect(await refusalOf(gate, "early")).toBe("TOKEN_REVOKED");
      await other.revoke({ issuer, tokenId: "late" });
      for (const jti of ["early", "late"]) await expect.poll(() => refusalOf(gate, jti)).toBe("TOKEN_REVOKED");
      await gate.revoke({ issuer, tokenId: "own" });
      await expect.poll(() => refusalOf(other, "own")).toBe("TOKEN_REVOKED");
    },
  );

  it("is not followed in database 0 when its own cannot be selected", async () => {
    const rights = ["on", ">pw", "~*", "+@all"];
    await master.admin.acl("SETUSER", "stuck", ...rights);
    const client = master.client({ username: "stuck", password: "pw" });
    await client.select(2);
    await master.admin.acl("SETUSER", "stuck", "-select");
    expect(await refusalOf(testGate({ store: redisStore(client) }), "a")).toBe("REVOCATIONS_UNAVAILABLE");
  });

  it("is not held up while the store waits for replicas", async () => {
    const alone = await startRedis();
    onTestFinished(() => alone.stop());
    const client = alone.client();
    const id = await client.client("ID");
    const checked = outcome(redisStore(client, { replicas: 1, timeout: "50s" }).check());
    const blocked = async () => /^id=(\d+) .* flags=b .* cmd=wait/m.exec(await alone.admin.client("LIST"))?.[1];
    await until(blocked);
    await client.ping();
    expect(Number(await blocked())).toSatisfy((waiter) => waiter > 0 && waiter !== id);
    client.disconnect();
    expect(await checked).toBe("STORE_UNAVAILABLE");
  });

  it("has a logout confirmed by replicas when Redis is full", async () => {
    const { revocations } = redisStore(master.client(), { namespace: randomUUID(), replicas: 1, timeout: "10s" });
    onTestFinished(() => master.admin.config("SET", "maxmemory", 0));
    await master.admin.config("SET", "maxmemory", 1);
    expect(await outcome(revocations.revoke([{ key: "k", ttl: 60_000 }]))).toBe("ok");
  });

  it("takes no confirmation from another server than its own", async () => {
    const alone = await startRedis();
    onTestFinished(() => alone.stop());
    const client = alone.client();
    await client.ping();
    // As when a name comes to stand for another server, which has its replica.
    client.options.port = master.port;
    expect(await outcome(redisStore(client, { replicas: 1 }).check())).toBe("STORE_UNAVAILABLE");
  });
});
