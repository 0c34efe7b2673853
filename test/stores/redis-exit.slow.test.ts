import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { hasRedis, startCluster, startSentinel } from "../support/redis.js";

describe.skipIf(!hasRedis)("a Redis client beside the store's own connections", { timeout: 60_000 }, () => {
  let sentinel;
  let cluster;
  let master;
  beforeAll(async () => {
    [sentinel, cluster] = await Promise.all([startSentinel(), startCluster(2)]);
    master = sentinel.master;
  });
  afterAll(() => Promise.all([sentinel?.stop(), cluster?.stop()]));

  it.each([
    ["closed after a wait for replicas", () => `new Redis(${master.port})`, 1, "client.disconnect()"],
    ["unreferenced after a wait for replicas", () => `new Redis(${master.port})`, 1, "client.stream.unref()"],
    [
      "a Sentinel client that never connected",
      () =>
        `new Redis(${JSON.stringify({ sentinels: sentinel.sentinels, name: "main", failoverDetector: true, lazyConnect: true })})`,
      0,
      "",
    ],
    [
      "a Cluster that never connected",
      () => `new Cluster(${JSON.stringify(cluster.seeds)}, { lazyConnect: true })`,
      0,
      "",
    ],
  ])("lets the process end when it is %s", async (_name, client, replicas, ending) => {
    const code = `import { Cluster, Redis } from "ioredis"; import { createGate } from "./src/index.ts"; import { redisStore } from "./src/stores/redis/index.ts";
      const client = ${client()}; const store = redisStore(client, { replicas: ${replicas}, timeout: "10s" });
      await createGate({ authenticators: [], store }).ready("20s"); if (${replicas}) await store.check();
      ${ending}; console.log("done");`;
    const args = ["--import", "tsx", "--input-type=module", "-e", code];
    expect((await promisify(execFile)(process.execPath, args, { timeout: 40_000 })).stdout).toBe("done\n");
  });
});
