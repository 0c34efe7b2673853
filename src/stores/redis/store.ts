import { AuthError, describeError } from "../../model/errors.js";
import { type Store, type StoredSession, storeCall } from "../../model/store.js";
import { checkOptions, parseCount } from "../../options/parse.js";
import { Followers, writeScope } from "../followers.js";
import { limitStore } from "../limits.js";
import { type Connection, connect, type RedisClient, type RedisOptions } from "./connection.js";
import { Feed } from "./feed.js";
import { afterReplication } from "./replication.js";
import { COUNT_SINCE, INVALIDATE, IS_REVOKED, MARK } from "./revocation-scripts.js";
import * as scripts from "./scripts.js";

const sessionArguments = (s: StoredSession) => [s.key, s.subjectKey, s.token, s.record, s.ttl, s.revocationTtl];

async function countSince(redis: Connection, marked: string, key: string): Promise<number> {
  let total = 0;
  for (let from = marked; from !== ""; ) {
    const [count, next] = await redis.run<[number, string]>(COUNT_SINCE, [from, key]);
    if (Number(count) < 0) return Number.POSITIVE_INFINITY;
    total += Number(count);
    from = next;
  }
  return total;
}

/** Options of `redisStore`. */
export interface RedisStoreOptions extends RedisOptions {
  /** How many replicas must have a login, refresh, revocation or record before it counts. Default 0. Not for Cluster. */
  readonly replicas?: number;
}

/**
 * A store in Redis 6.2 or later, for a fleet. The client stays yours to close; each gate opens one more connection
 * like it to follow revocations, and `replicas` opens one to wait on.
 */
export function redisStore(client: RedisClient, options: RedisStoreOptions = {}): Store {
  checkOptions("redisStore", options, ["namespace", "timeout", "replicas"]);
  const { replicas = 0, ...shared } = options;
  const redis = connect("redisStore", client, shared);
  if (parseCount("redisStore: replicas", replicas, 0) > 0 && client.isCluster) {
    throw new TypeError("redisStore: replicas needs a standalone or Sentinel client");
  }
  const { sentinels, role = "master" } = redis.client.options ?? {};
  if (sentinels && role !== "master") {
    throw new TypeError(`redisStore: the client's role must be "master", since a replica may lack revocations`);
  }
  const followers = new Followers();
  const feeds = new Set<Feed>();
  const confirmed = replicas > 0 ? afterReplication(redis, replicas) : <T>(answer: T) => answer;
  const runConfirmed = async <T>(script: string, args: (string | number)[]) =>
    confirmed(await redis.run<T>(script, args));
  const askNumber = async (script: string, args: (string | number)[]) => {
    const answer = Number(await runConfirmed(script, args));
    if (answer < 0) throw new AuthError("STORE_UNAVAILABLE", { cause: "revocations have vanished from Redis" });
    return answer;
  };
  const ask = async (script: string, args: (string | number)[]) => (await askNumber(script, args)) === 1;

  return {
    revocations: {
      async revoke(revocations) {
        followers.revoked(await redis.revoke("revoke", revocations));
        for (const feed of feeds) feed.heardDirectly();
        await confirmed(undefined);
      },
      has: (key) => ask(IS_REVOKED, [key]),
      async invalidate(...change) {
        const [subject, scope] = change;
        const fields = scope ? ["scope", writeScope(scope)] : [];
        await redis.run(INVALIDATE, [JSON.stringify(subject ?? null), ...fields], true);
        followers.invalidated(...change);
      },
      follow(follower, interval) {
        followers.add(follower);
        const feed = new Feed(redis, follower, interval);
        feeds.add(feed);
        return {
          stop() {
            followers.delete(follower);
            feeds.delete(feed);
            feed.stop();
          },
        };
      },
      async mark() {
        const marked = await redis.run<string>(MARK, [], true);
        return (key) => countSince(redis, marked, key);
      },
    },
    sessions: {
      create: (session, now) => askNumber(scripts.CREATE_SESSION, [...sessionArguments(session), now]),
      async read(key, token) {
        const [record, startedAt, current, successor] = await runConfirmed<string[]>(scripts.READ_SESSION, [
          key,
          token,
        ]);
        if (record === undefined) return undefined;
        return { record, startedAt: Number(startedAt), current: current === token, successor: successor || undefined };
      },
      rotate: (next, { token, successor, grace }) =>
        ask(scripts.ROTATE_SESSION, [...sessionArguments(next), token, successor, grace]),
      list: (subjectKey) => redis.run(scripts.LIST_SESSIONS, [subjectKey]),
    },
    records: {
      get: async (collection, id) => (await redis.run<string>(scripts.GET_RECORD, [collection, id])) || undefined,
      swap: (collection, id, expected, next) =>
        ask(scripts.SWAP_RECORD, [
          collection,
          id,
          expected ?? "",
          next?.value ?? "",
          next?.group ?? "",
          next?.ttl ?? "",
        ]),
      async list(collection, group, { after = "", limit }) {
        const rows = await redis.run<[string, string][]>(scripts.LIST_RECORDS, [collection, group, after, limit]);
        return rows.map(([id, value]) => ({ id, value }));
      },
    },
    limits: limitStore(
      ({ RateLimiterRedis }, limits) =>
        new RateLimiterRedis({ ...limits, storeClient: client, keyPrefix: `${redis.base}limit` }),
      (work) => storeCall(redis.timeout, work),
    ),
    async check() {
      try {
        await ask(scripts.CHECK, []);
      } catch (error) {
        // Gates go on serving while the slot moves, and all of them share it, so a probe must not take them away.
        if (!client.isCluster || !/Cluster redirections|no answer/.test(describeError(error))) throw error;
        await redis.logHead();
      }
    },
  };
}
