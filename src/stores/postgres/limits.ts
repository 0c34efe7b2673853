import type { LimitStore } from "../../model/store.js";
import type { Database } from "./database.js";

/** Windows go by the server's clock, in Unix milliseconds, so that no node's clock can end or prolong one. */
const NOW = "(extract(epoch FROM now()) * 1000)::bigint";

/** $2: the window. A node of version 0.1 may have left a count below zero. */
const CONSUME = `
  INSERT INTO sallyport_limits AS held (key, points, expire) VALUES ($1, 1, ${NOW} + $2)
  ON CONFLICT (key) DO UPDATE SET
    points = CASE WHEN held.expire > ${NOW} THEN greatest(held.points, 0) + 1 ELSE 1 END,
    expire = CASE WHEN held.expire > ${NOW} THEN held.expire ELSE excluded.expire END
  RETURNING points, expire - ${NOW} AS wait`;

const REFUND = "UPDATE sallyport_limits SET points = points - 1 WHERE key = $1 AND points > 0";

/** The rows are laid out as rate-limiter-flexible's, which nodes of version 0.1 count in. */
export function postgresLimits(database: Database): LimitStore {
  return {
    async consume(key, { attempts, windowSeconds }) {
      const values = [key, Math.ceil(windowSeconds * 1000)];
      const [count] = await database.query<{ points: string; wait: string }>(CONSUME, values);
      return Number(count?.points) <= attempts ? 0 : Number(count?.wait);
    },
    refund: async (key) => void (await database.query(REFUND, [key])),
  };
}
