import { randomUUID } from "node:crypto";
import { memoryStore } from "sallyport";
import { postgresStore } from "sallyport/postgres";
import { redisStore } from "sallyport/redis";
import { afterAll, beforeAll, describe } from "vitest";
import { freshSchema, hasPostgres, startPostgres } from "./postgres.js";
import { hasRedis, startRedis } from "./redis.js";

export function redisBackend(name, start, clientOptions) {
  return {
    name,
    available: hasRedis,
    async start() {
      const server = await start();
      const clients = [server.client(clientOptions), server.client(clientOptions)];
      return {
        open() {
          const namespace = randomUUID();
          return clients.map((client) => redisStore(client, { namespace, timeout: "10s" }));
        },
        stop: () => server.stop(),
      };
    },
  };
}

const postgresBackend = {
  name: "PostgreSQL",
  available: hasPostgres,
  async start() {
    const server = await startPostgres();
    const pools = [server.pool(), server.pool()];
    return {
      async open() {
        const schema = freshSchema();
        const stores = pools.map((pool) => postgresStore(pool, { schema, timeout: "10s" }));
        await Promise.all(stores.map((store) => store.check()));
        return stores;
      },
      stop: () => server.stop(),
    };
  },
};

/** Each backend's `open` gives two empty store objects over one database, as two nodes would have. */
export const backends = [
  { name: "memory", available: true, start: () => ({ open: () => Array(2).fill(memoryStore()), stop() {} }) },
  redisBackend("Redis", startRedis),
  postgresBackend,
];

/** Runs a suite on every kind of store. It gets an async function that opens a pair of stores. */
export function describeStores(suite, kinds = backends) {
  for (const { name, available, start } of kinds) {
    describe.skipIf(!available)(name, () => {
      let backend;
      beforeAll(async () => {
        backend = await start();
      });
      afterAll(() => backend?.stop());
      suite(async () => backend.open());
    });
  }
}
