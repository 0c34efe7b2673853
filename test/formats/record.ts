// Writes the fixtures of a new format version into an empty folder. Those of a released version are never rewritten.
// Usage: npx tsx test/formats/record.ts test/fixtures/v2
import { execFileSync } from "node:child_process";
import { createPrivateKey } from "node:crypto";
import { writeFileSync } from "node:fs";
import { join } from "node:path";
import { setTimeout as sleep } from "node:timers/promises";
import { SignJWT } from "jose";
import { createAudit, createServiceIdentity, generateGrantKey, generateKey, issueGrant } from "sallyport";
import { postgresAuditSink, postgresStore } from "sallyport/postgres";
import { redisAuditSink, redisStore } from "sallyport/redis";
import { postgresTool, startPostgres } from "../support/postgres.js";
import { startRedis } from "../support/redis.js";
import { FOREVER, issuer, outsider, parties } from "./parties.js";

const save = (name, text) => writeFileSync(join(process.argv[2], name), `${text}\n`, { flag: "wx" });
const setting = {
  note: "Throwaway keys, for tests alone.",
  key: generateKey(),
  grantKey: generateGrantKey("premium"),
  writtenAt: Date.now(),
};

async function populate(store, sink) {
  const { sessions, apiKeys, accounts, gate, authenticate, clock } = parties(store, setting);
  await gate.ready();
  const user = { subject: "ada", tenantId: "acme", roles: ["viewer"], masks: { orders: 5n }, claims: { plan: "gold" } };
  const [used, ended, everywhere] = [
    await sessions.issue(user),
    await sessions.issue(user),
    await sessions.issue({ subject: "bob" }),
  ];
  const current = await sessions.refresh(used.refreshToken);
  await sessions.revoke(ended.accessToken);
  await sessions.revokeAll("bob");
  const outside = (sub, jti) =>
    new SignJWT({ iss: outsider, aud: "shop", sub, jti, iat: 1, exp: 9e9 })
      .setProtectedHeader({ alg: "ES256" })
      .sign(createPrivateKey(setting.key.privateKey));
  await gate.revoke({ issuer: outsider, tokenId: "stolen", keepFor: FOREVER });
  await gate.revoke({ issuer: outsider, subject: "gone", keepFor: FOREVER });
  const key = { name: "export", tenantId: "acme", permissions: ["orders:read"], expiresIn: "never" };
  const [liveKey, revokedKey] = [await apiKeys.create(key), await apiKeys.create(key)];
  await apiKeys.revoke(revokedKey.apiKey.id);
  await accounts.put({ issuer, subject: "ada", roles: ["driver"], selectors: { fleet_id: "f-1" } });
  await accounts.put({ issuer, email: "Kim@example.com", roles: ["invited"] });
  const spentGrant = issueGrant(setting.grantKey.signingKey, Buffer.from("seed"), new Date("2120-01-01"));
  await authenticate(spentGrant);
  const caller = await authenticate(current.accessToken);
  const audit = createAudit({ sinks: [sink] });
  audit.record({ type: "login", outcome: "success", who: caller.identity, details: { sessionId: "s" } });
  await Promise.all([audit.flush(), sleep(500)]);
  await gate.close();
  const identity = createServiceIdentity({ name: "orders", keys: setting.key.privateKey, clock });
  const pairOf = ({ accessToken, refreshToken }) => ({ accessToken, refreshToken });
  return {
    used: pairOf(used),
    current: pairOf(current),
    revoked: [ended.accessToken, everywhere.accessToken, await outside("eve", "stolen"), await outside("gone", "a")],
    liveKey: liveKey.key,
    revokedKey: revokedKey.key,
    spentGrant,
    serviceToken: await identity.tokenFor("shop", caller),
  };
}

const server = await startRedis();
const redis = server.client();
const issued = { redis: await populate(redisStore(redis), redisAuditSink(redis, { keepFor: FOREVER })) };
const rebuild = {
  string: async (key) => [["SET", key, await redis.get(key)]],
  set: async (key) => [["SADD", key, ...(await redis.smembers(key))]],
  hash: async (key) => [["HSET", key, ...Object.entries(await redis.hgetall(key)).flat()]],
  zset: async (key) => [["ZADD", key, ...(await redis.zrange(key, 0, -1, "WITHSCORES")).flat().reverse()]],
  stream: async (key) => (await redis.xrange(key, "-", "+")).map(([id, fields]) => ["XADD", key, id, ...fields]),
};
const commands = [];
for (const key of (await redis.keys("*")).sort()) commands.push(...(await rebuild[await redis.type(key)](key)));
await server.stop();

const postgres = await startPostgres();
const pool = postgres.pool();
issued.postgres = await populate(postgresStore(pool), postgresAuditSink(pool, { keepFor: FOREVER }));
const dump = execFileSync(
  postgresTool("pg_dump"),
  ["--schema=sallyport", "--no-owner", "--column-inserts", postgres.url],
  {
    encoding: "utf8",
  },
);
await postgres.stop();

save("redis.json", `[\n${commands.map((command) => JSON.stringify(command)).join(",\n")}\n]`);
save(
  "postgres.sql",
  dump
    .split("\n")
    .filter((line) => !/^(--|SET |\\|SELECT pg_catalog.set_config|$)/.test(line))
    .join("\n"),
);
save("issued.json", JSON.stringify({ ...setting, ...issued }, null, 2));
