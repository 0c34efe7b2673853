// The keys `store` and `audit`.
import { createAudit, loggerAuditSink } from "../../audit/index.js";
import { requirePeers } from "../../cli/peers.js";
import type { Auditor } from "../../model/audit.js";
import { describeError } from "../../model/errors.js";
import type { Logger } from "../../model/logger.js";
import type { Store } from "../../model/store.js";
import type { Component } from "../../server/components.js";
import { memoryStore } from "../../stores/memory.js";
import { postgresAuditSink, postgresStore } from "../../stores/postgres/index.js";
import { redisAuditSink, redisStore } from "../../stores/redis/index.js";
import type { ConfigurationFile, Section } from "./file.js";

function checkUrl(key: string, value: unknown, scheme: RegExp, example: string): void {
  if (typeof value !== "string" || (scheme.test(value) && URL.canParse(value) && !/%(?![\da-f]{2})/i.test(value)))
    return;
  throw new TypeError(`${key} must be a URL that starts with ${example}://, with its password percent-encoded`);
}

async function redisClient({ redis, redisCluster }: Section) {
  if (redis !== undefined && redisCluster) throw new TypeError("redisCluster and redis exclude each other");
  const key = redisCluster ? "redisCluster" : "redis";
  requirePeers(key, "ioredis");
  for (const url of redisCluster ?? [redis]) checkUrl(key, url, /^rediss?:/, "redis");
  // ioredis would take localhost, and each replica might find a Redis of its own there.
  if (typeof redis === "object" && !(redis.host || redis.path || redis.sentinels))
    throw new TypeError("redis needs host, path or sentinels");
  const { Redis, Cluster } = await import("ioredis");
  const lazyConnect = true;
  if (redis)
    return typeof redis === "string" ? new Redis(redis, { lazyConnect }) : new Redis({ ...redis, lazyConnect });
  if (redisCluster.length === 0) throw new TypeError("redisCluster must list a node");
  // The nodes that a cluster tells of get the first one's credentials.
  const { protocol, username, password } = new URL(redisCluster[0]);
  const redisOptions = {
    username: decodeURIComponent(username) || undefined,
    password: decodeURIComponent(password) || undefined,
    ...(protocol === "rediss:" && { tls: {} }),
  };
  return new Cluster(redisCluster, { lazyConnect, redisOptions });
}

async function postgresPool({ postgres }: Section) {
  requirePeers("postgres", "pg");
  checkUrl("postgres", postgres, /^postgres(ql)?:/, "postgres");
  const { default: pg } = await import("pg");
  return new pg.Pool(typeof postgres === "string" ? { connectionString: postgres } : postgres);
}

/** Nothing connects until it is used. `components` is given what must be closed, as soon as that exists. */
export async function openStores(
  file: ConfigurationFile,
  logger: Logger,
  components: Component[],
): Promise<{ store: Store; audit: Auditor | undefined }> {
  const { store: section = {}, audit } = file.value;
  const { namespace, schema, timeout, replicas } = section;
  const located = (error: unknown) => Promise.reject(file.locate(["store"], error));
  // The gate says when the store cannot be reached. Without a listener, a driver's error would end the process.
  const onError = ({ code }: NodeJS.ErrnoException) => logger.debug({ code }, "a connection to the store failed");
  const redis = "redis" in section || "redisCluster" in section ? await redisClient(section).catch(located) : undefined;
  if (redis) components.push({ name: "redis", stop: () => redis.disconnect() });
  redis?.on("error", onError);
  // A cluster's own errors do not say why.
  redis?.once("node error", (error) => logger.warn({ cause: describeError(error) }, "a node of Redis Cluster failed"));
  const pool = "postgres" in section ? await postgresPool(section).catch(located) : undefined;
  if (pool) components.push({ name: "postgres", stop: () => pool.end() });
  pool?.on("error", onError);

  const store = file.at(["store"], () => {
    const stray = [...(redis ? [] : ["namespace", "replicas"]), ...(pool ? [] : ["schema"])].find(
      (key) => key in section,
    );
    if (stray) throw new TypeError(`${stray} belongs to a database that is not set`);
    if (!redis && !pool && "store" in file.value) throw new TypeError("it must name a database, or be left out");
    const lasting = pool && postgresStore(pool, { schema, timeout });
    const quick = redis && redisStore(redis, { namespace, timeout, replicas });
    if (!quick || !lasting) return quick ?? lasting ?? memoryStore();
    // The gate waits only for the one that has the revocations.
    components.push({ name: "the store's records", start: () => lasting.check() });
    return {
      ...quick,
      records: lasting.records,
      check: async () => void (await Promise.all([quick.check(), lasting.check()])),
    };
  });
  if (!audit) return { store, audit: undefined };
  const { sinks, keepFor, maxEvents, ...own } = audit;
  function sinkOf(name: string) {
    if (name === "log") return loggerAuditSink(logger);
    if (name === "redis" && redis) return redisAuditSink(redis, { namespace, timeout, keepFor, maxEvents });
    if (name === "postgres" && pool) return postgresAuditSink(pool, { schema, timeout, keepFor, maxEvents });
    throw new TypeError(`sinks names ${name}, which store does not have`);
  }
  return { store, audit: file.at(["audit"], () => createAudit({ ...own, sinks: sinks.map(sinkOf), logger })) };
}
