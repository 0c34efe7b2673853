import { execFile } from "node:child_process";
import { promisify } from "node:util";
import { describe, expect, it, onTestFinished } from "vitest";
import { hasRedis, startCluster, startSentinel } from "../support/redis.js";

const direct = ({ master }) => `new Redis(${master.port})`;
const lazySentinel = ({ sentinels }) =>
  `new Redis({ sentinels: ${JSON.stringify(sentinels)}, name: "main", failoverDetector: true, lazyConnect: true })`;
const lazyCluster = ({ seeds }) => `new Cluster(${JSON.stringify(seeds)}, { lazyConnect: true })`;

describe.skipIf(!hasRedis)("the store's own connections to Redis", { timeout: 90_000 }, () => {
  it.each([
    ["closed after a wait for replicas", startSentinel, direct, 1, "await store.check(); client.disconnect()"],
    ["unreferenced after a wait for replicas", startSentinel, direct, 1, "await store.check(); client.stream.unref()"],
    ["for Sentinel, and never connected", startSentinel, lazySentinel, 0, ""],
    ["for a Cluster, and never connected", () => startCluster(2), lazyCluster, 0, ""],
  ])("let the process end when the client is %s", async (_name, start, client, replicas, ending) => {
    const server = await start();
    onTestFinished(() => server.stop());
    const code = `import { Cluster, Redis } from "ioredis"; import { createGate } from "./src/index.ts"; import { redisStore } from "./src/stores/redis/index.ts";
      const client = ${client(server)}; const store = redisStore(client, { replicas: ${replicas}, timeout: "10s" });
      await createGate({ authenticators: [], store }).ready("20s"); ${ending}; console.log("done");`;
    const args = ["--import", "tsx", "--input-type=module", "-e", code];
    expect((await promisify(execFile)(process.execPath, args, { timeout: 40_000 })).stdout).toBe("done\n");
  });
});
