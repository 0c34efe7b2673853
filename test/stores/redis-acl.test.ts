import { readdirSync, readFileSync } from "node:fs";
import { createAudit } from "sallyport";
import { redisAuditSink, redisStore } from "sallyport/redis";
import { storeContract } from "sallyport/testing";
import { afterAll, beforeAll, describe, expect, it } from "vitest";
import { recordingLogger, testGate } from "../support/issuer.js";
import { blockOf } from "../support/manual.js";
import { hasRedis, startRedis, until } from "../support/redis.js";

const [, , user, ...rules] = blockOf("stores", "What Redis needs", "text").trim().split(" ");

it("has every command of our scripts in the manual's ACL", () => {
  const source = readdirSync("src/stores/redis").map((name) => readFileSync(`src/stores/redis/${name}`, "utf8"));
  const used = [...source.join().matchAll(/redis\.p?call\('(\w+)'/g)].map(([, name]) => `+${name.toLowerCase()}`);
  expect(rules).toEqual(expect.arrayContaining(used));
});

describe.skipIf(!hasRedis)("a Redis user", () => {
  let server;
  beforeAll(async () => {
    server = await startRedis(["repl-diskless-sync-delay 0"]);
  });
  afterAll(() => server.stop());

  async function clientWith(...changes) {
    const username = user + changes.join("");
    await server.admin.acl("SETUSER", username, ...rules, ...changes);
    return server.client({ username, password: "PASSWORD", db: 1 });
  }
  const denials = async () => (await server.admin.acl("LOG")).flat().filter((part) => /^[a-z{]/.test(part));

  it.each(storeContract)("with the manual's ACL passes: $name", async ({ run }) => {
    await server.admin.flushall();
    await run(redisStore(await clientWith(), { timeout: "10s" }), redisStore(await clientWith(), { timeout: "10s" }));
  });

  it("with it waits for replicas and keeps an audit trail", async () => {
    const replica = await startRedis([`replicaof 127.0.0.1 ${server.port}`]);
    try {
      await until(async () => (await replica.admin.info("replication")).includes("master_link_status:up"));
      const client = await clientWith();
      const sink = redisAuditSink(client);
      const audit = createAudit({ sinks: [sink] });
      const gate = testGate({ audit, store: redisStore(client, { replicas: 1, timeout: "10s" }) });
      await gate.revoke({ issuer: "issuer", subject: "ada" });
      await audit.flush();
      expect((await sink.query({})).events).toHaveLength(1);
      // ioredis tries to name itself, and goes on without.
      expect((await denials()).filter((part) => part === "lua")).toEqual([]);
    } finally {
      await replica.stop();
    }
  });

  it.each(["time", "xrevrange", "xread", "eval"])("without %s is told so", async (command) => {
    const logger = recordingLogger();
    const gate = testGate({ logger, store: redisStore(await clientWith(`-${command}`)) });
    const named = new RegExp(`\\b${command}\\b`, "i");
    await expect.poll(() => logger.lines.find(({ level }) => level === "warn")?.cause).toMatch(named);
    if (command === "time")
      await expect(gate.ready("50ms")).rejects.toMatchObject({ cause: expect.stringMatching(named) });
  });
});
