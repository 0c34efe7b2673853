import { redisStore } from "sallyport/redis";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { hasRedis, startRedis } from "../support/redis.js";

describe.skipIf(!hasRedis)("a mark in Redis", () => {
  let server;
  beforeAll(async () => {
    server = await startRedis();
  });
  afterAll(() => server?.stop());

  async function marked(namespace) {
    const { revocations } = redisStore(server.client(), { namespace, timeout: "10s" });
    const revoke = (key) => revocations.revoke([{ key, ttl: 60_000 }]);
    return { revoke, countSince: await revocations.mark(), log: `{${namespace}}:v1:log` };
  }

  it("counts over a long stretch of the log, and only whole keys", async () => {
    const { revoke, countSince } = await marked("long");
    await Promise.all(Array.from({ length: 450 }, (_, n) => revoke(n % 150 === 149 ? "a/b" : `a/b${n}`)));
    expect([await countSince("a/b"), await countSince("a")]).toEqual([3, 0]);
  });

  it("still counts when only the marked entry is trimmed", async () => {
    const { revoke, countSince, log } = await marked("edge");
    await revoke("ada");
    await server.admin.xtrim(log, "MAXLEN", 1);
    expect(await countSince("ada")).toBe(1);
  });

  it("cannot tell once a later entry is trimmed, or the log is lost", async () => {
    const { revoke, countSince, log } = await marked("lost");
    for (const key of ["ada", "bob"]) await revoke(key);
    await server.admin.xtrim(log, "MAXLEN", 1);
    const trimmed = await countSince("ada");
    await server.admin.del(log);
    const lost = await countSince("ada");
    await revoke("bob");
    expect([trimmed, lost, await countSince("ada")]).toEqual(Array(3).fill(Number.POSITIVE_INFINITY));
  });
});
