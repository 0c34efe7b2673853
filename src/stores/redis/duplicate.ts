// Connections of our own for commands that block, made like the application's client.
import type { Cluster, Redis, RedisOptions } from "ioredis";

/** What ioredis keeps to itself, and offers no other way to reach. */
interface Internals {
  condition?: { select: number } | null;
  prevCondition?: { select: number } | null;
  connector?: { failoverDetector?: { sentinels?: { client: Redis }[] } | null };
}

/** The database in use, which `select` changes without touching the options. */
export function databaseOf(client: Redis): number {
  // While ioredis 5 reconnects, the selection is in the previous condition alone.
  const { condition, prevCondition } = client as unknown as Internals;
  return Number((prevCondition ?? condition)?.select ?? client.options.db ?? 0);
}

/** The connection fails at once and is then replaced, so the user's retry settings do not matter. */
export function duplicate(client: Redis, onError: (error: Error) => void, overrides: RedisOptions = {}): Redis {
  const options = {
    lazyConnect: false,
    enableOfflineQueue: true,
    enableAutoPipelining: false,
    commandTimeout: undefined,
    socketTimeout: undefined,
    blockingTimeout: undefined,
    replyMapping: "legacy",
  } as const;
  if (!client.isCluster) {
    const own = client.duplicate({ ...overrides, ...options, db: databaseOf(client), retryStrategy: null });
    return own.on("error", (error) => {
      onError(error);
      // After a SELECT that fails, ioredis would carry on in database 0.
      if (own.status === "connect") own.disconnect();
    });
  }
  const cluster = client as unknown as Cluster;
  const own = cluster.duplicate([], {
    ...options,
    scaleReads: "master",
    slotsRefreshInterval: undefined,
    // Enough to find the slot and to hear that it is moving, which the feed should not be slow to learn.
    maxRedirections: 6,
    retryDelayOnTryAgain: 10,
    retryDelayOnMoved: 0,
    redisOptions: { ...cluster.options.redisOptions, ...options },
  });
  return own.on("error", onError) as unknown as Redis;
}

/** Lets the process end although the sockets that this client has now are open. */
export function unref(client: Redis): void {
  const sentinels = (client as unknown as Internals).connector?.failoverDetector?.sentinels ?? [];
  const parts = client.isCluster ? (client as unknown as Cluster).nodes() : [client, ...sentinels.map((s) => s.client)];
  for (const { stream } of parts) stream?.unref?.();
}
