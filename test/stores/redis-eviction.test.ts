import { redisStore } from "sallyport/redis";
import { createHealth } from "sallyport/server";
import { afterAll, beforeAll, beforeEach, describe, expect, it } from "vitest";
import { issuer, outcome, recordingLogger, sign, testGate, verdict } from "../support/issuer.js";
import { hasRedis, startRedis, until } from "../support/redis.js";
import { testSessions } from "../support/sessions.js";

const named = (...keys) => keys.map((key) => `{sallyport}:v1:${key}`);
const refusalOf = (gate, jti) => verdict(gate, sign({ jti }));
const warnings = ({ lines }) => lines.filter(({ level }) => level === "warn").map((line) => JSON.stringify(line));

describe.skipIf(!hasRedis)("on a Redis that evicts", { timeout: 60_000 }, () => {
  let server;
  let admin;
  beforeAll(async () => {
    server = await startRedis();
    admin = server.admin;
    await admin.acl("SETUSER", "blind", "on", ">pw", "~*", "+@all", "-info", "-config");
  });
  afterAll(() => server?.stop());
  beforeEach(async () => {
    await admin.flushall();
    await admin.config("SET", "maxmemory", "100mb", "maxmemory-policy", "volatile-ttl");
  });

  const blind = { username: "blind", password: "pw", enableReadyCheck: false };
  function node(clientOptions) {
    const logger = recordingLogger();
    const store = redisStore(server.client(clientOptions), { timeout: "10s" });
    return { logger, store, gate: testGate({ store, logger, maxRevocationLag: "2s" }) };
  }
  /** Waits until the gate has asked Redis again. */
  async function polled(gate) {
    const now = performance.now();
    await until(() => gate.stats().revocationLag < performance.now() - now);
  }
  async function revokeAndLeave(tokenId, clientOptions) {
    const { gate } = node(clientOptions);
    await gate.revoke({ issuer, tokenId });
    await gate.close();
  }
  /** Makes Redis itself evict every key that its policy lets it. */
  async function squeeze() {
    await admin.config("SET", "maxmemory", 1);
    await until(async () => (await admin.exists(named("revoked", "revoked-until", "log"))) === 0);
    await admin.config("SET", "maxmemory", "100mb");
  }

  it("warns once, and is degraded until the setting is mended", async () => {
    const { gate, logger } = node();
    const health = createHealth({ gate, logger, cacheFor: "0s" });
    await gate.ready();
    await polled(gate);
    expect(await health.report()).toMatchObject({
      status: "DEGRADED",
      components: { store: { status: "UP" }, "store:eviction": { status: "DEGRADED" } },
    });
    expect(warnings(logger)).toEqual([expect.stringMatching(/volatile-ttl; set it to noeviction/)]);
    await admin.config("SET", "maxmemory-policy", "noeviction");
    await expect.poll(async () => (await health.report()).status).toBe("UP");
  });

  it("does not warn of a policy without a limit", async () => {
    await admin.config("SET", "maxmemory", 0);
    const { gate, logger } = node();
    await gate.ready();
    expect(warnings(logger)).toEqual([]);
  });

  it.each([
    "revoked",
    "revoked revoked-until",
    "revoked revoked-until log",
    "revoked witness",
    "revoked revoked-until witness",
  ])("writes revocations back when it loses %s", async (keys) => {
    const { gate } = node();
    await gate.ready();
    await revokeAndLeave("a");
    await polled(gate);
    await admin.del(named(...keys.split(" ")));
    await until(() => admin.exists(named("revoked")));
    const newcomer = node().gate;
    await newcomer.ready();
    expect([await refusalOf(newcomer, "a"), await refusalOf(newcomer, "b")]).toEqual(["TOKEN_REVOKED", "ok"]);
  });

  it("notices a loss while the log is never quiet, and says so", async () => {
    const { gate, logger } = node();
    await gate.ready();
    await revokeAndLeave("a");
    await admin.del(named("revoked"));
    await until(async () => {
      await gate.invalidate("bob");
      return admin.exists(named("revoked"));
    });
    expect(warnings(logger).at(-1)).toContain("vanished");
  });

  it.each([
    ["INFO allowed", {}],
    ["INFO denied", blind],
  ])("is unavailable when no node holds what was evicted, until told to go on, with %s", async (_name, options) => {
    await revokeAndLeave("a", options);
    await squeeze();
    // A later revocation makes the keys again, and must not hide the loss.
    await revokeAndLeave("b", options);
    const { gate, store, logger } = node(options);
    await until(() => warnings(logger).some((line) => line.includes("HDEL {sallyport}:v1:witness lostUntil")));
    expect([await refusalOf(gate, "a"), await outcome(store.revocations.has("any"))]).toEqual([
      "REVOCATIONS_UNAVAILABLE",
      "STORE_UNAVAILABLE",
    ]);
    expect(await outcome(testSessions({ store }).issue({ subject: "ada" }))).toBe("STORE_UNAVAILABLE");
    await admin.hdel(...named("witness"), "lostUntil");
    await gate.ready();
    expect([await refusalOf(gate, "b"), await refusalOf(gate, "c")]).toEqual(["TOKEN_REVOKED", "ok"]);
  });

  it("does not take the word of a node that missed a revocation", async () => {
    await admin.acl("SETUSER", "away", "on", ">pw", "~*", "+@all");
    const { gate, logger } = node({ username: "away", password: "pw" });
    await gate.ready();
    await gate.revoke({ issuer, tokenId: "a" });
    await admin.multi().acl("SETUSER", "away", "off").client("KILL", "USER", "away").exec();
    await revokeAndLeave("b");
    await squeeze();
    await admin.acl("SETUSER", "away", "on");
    await until(() => admin.exists(named("revoked")));
    const newcomer = node();
    await until(() => warnings(newcomer.logger).some((line) => line.includes("vanished")));
    await expect.poll(() => refusalOf(gate, "b")).toBe("REVOCATIONS_UNAVAILABLE");
    expect(await refusalOf(newcomer.gate, "b")).toBe("REVOCATIONS_UNAVAILABLE");
    expect(warnings(logger).join()).toContain("cannot follow revocations");
  });

  it("notices a loss from before there was a witness", async () => {
    const { revocations } = redisStore(server.client());
    await revocations.revoke([{ key: "a", ttl: 60_000 }]);
    await admin.del(named("revoked", "witness"));
    expect(await outcome(revocations.has("a"))).toBe("STORE_UNAVAILABLE");
  });

  it("answers again once what vanished would have expired", async () => {
    const { revocations } = redisStore(server.client());
    await revocations.revoke([{ key: "a", ttl: 500 }]);
    await admin.del(named("revoked"));
    await revocations.revoke([{ key: "b", ttl: 60_000 }]);
    await expect.poll(() => revocations.has("a")).toBe(false);
  });

  it("takes a revocation but no login when it is full and may not evict", async () => {
    const { gate, store } = node();
    await admin.config("SET", "maxmemory-policy", "noeviction", "maxmemory", 1);
    await revokeAndLeave("a");
    await expect.poll(() => refusalOf(gate, "a")).toBe("TOKEN_REVOKED");
    expect(await outcome(testSessions({ store }).issue({ subject: "ada" }))).toBe("STORE_UNAVAILABLE");
  });

  it("takes a logout during a loss, and lets an operator accept a loss that no gate has seen", async () => {
    const sessions = testSessions({ store: redisStore(server.client()) });
    const { accessToken, refreshToken } = await sessions.issue({ subject: "ada" });
    await sessions.revokeAll("bob");
    await admin.del(named("revoked"));
    expect(await outcome(sessions.issue({ subject: "kim" }))).toBe("STORE_UNAVAILABLE");
    expect(await admin.hexists(...named("witness"), "lostUntil")).toBe(1);
    await sessions.revoke(accessToken);
    await admin.hdel(...named("witness"), "lostUntil");
    expect([await outcome(sessions.issue({ subject: "kim" })), await outcome(sessions.refresh(refreshToken))]).toEqual([
      "ok",
      "TOKEN_REVOKED",
    ]);
  });

  it("ends a session that revoking its subject could not find", async () => {
    const sessions = testSessions({ store: redisStore(server.client()) });
    const { refreshToken } = await sessions.issue({ subject: "ada" });
    await admin.del(await admin.keys(...named("sessions:*")));
    await sessions.revokeAll("ada");
    expect(await outcome(sessions.refresh(refreshToken))).toBe("TOKEN_REVOKED");
  });
});
