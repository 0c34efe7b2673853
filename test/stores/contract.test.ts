import { storeContract } from "sallyport/testing";
import { expect, it } from "vitest";
import { startCluster, startRedis, startSentinel } from "../support/redis.js";
import { backends, describeStores, redisBackend } from "../support/stores.js";

describeStores(
  (open) => {
    it.each(storeContract)("$name", async ({ run }) => run(...(await open())));

    it.each([0, 1])("gives no free attempt for more refunds than its %i attempts", async (attempts) => {
      const stores = await open();
      const limit = { attempts: 1, windowSeconds: 600 };
      const consume = () => stores[0].limits.consume("key", limit);
      if (attempts > 0) await consume();
      await Promise.all([...stores, ...stores].map(({ limits }) => limits.refund("key", limit)));
      expect([await consume(), (await consume()) > 0]).toEqual([0, true]);
    });
  },
  [
    ...backends,
    redisBackend("Redis with a keyPrefix, RESP2 and string numbers", startRedis, {
      keyPrefix: "app:",
      protocol: 2,
      stringNumbers: true,
    }),
    redisBackend("Redis with RESP3 replies", startRedis, { protocol: 3, replyMapping: "resp3" }),
    redisBackend("Redis Cluster", startCluster),
    redisBackend("Redis Cluster with a keyPrefix", startCluster, { keyPrefix: "app:" }),
    redisBackend("Redis Sentinel", startSentinel),
  ],
);
