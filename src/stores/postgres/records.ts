import type { RecordStore, RecordWrite } from "../../model/store.js";
import { confirmEarlierWrites } from "./commit.js";
import type { Database } from "./database.js";
import type { Sql } from "./transaction.js";

const LIVE_RECORD = "collection = $1 AND id = $2 AND (expires_at IS NULL OR expires_at > now())";

const GET = `SELECT value FROM sallyport_records WHERE ${LIVE_RECORD}`;

const INSERT = `
  INSERT INTO sallyport_records AS held (collection, id, value, group_id, expires_at)
  VALUES ($1, $2, $3, $4, now() + $5 * interval '1 ms')
  ON CONFLICT (collection, id) DO UPDATE SET value = $3, group_id = $4, expires_at = excluded.expires_at
  WHERE held.expires_at <= now()
  RETURNING 1`;

const UPDATE = `
  UPDATE sallyport_records SET value = $3, group_id = $4, expires_at = now() + $5 * interval '1 ms'
  WHERE ${LIVE_RECORD} AND value = $6 RETURNING 1`;

const DELETE = `DELETE FROM sallyport_records WHERE ${LIVE_RECORD} AND value = $3 RETURNING 1`;

const LIST = `
  SELECT id, value FROM sallyport_records WHERE collection = $1 AND group_id = $2 AND id > $3 ORDER BY id LIMIT $4`;

type Key = [collection: string, id: string];

const get = async (sql: Sql, key: Key) => (await sql<{ value: string }>(GET, key))[0]?.value;

/** Returns a row if it wrote one. */
async function write(sql: Sql, key: Key, expected: string | undefined, next: RecordWrite | undefined) {
  if (!next) return expected === undefined ? [] : sql(DELETE, [...key, Buffer.from(expected)]);
  const values = [...key, Buffer.from(next.value), next.group, next.ttl];
  return expected === undefined ? sql(INSERT, values) : sql(UPDATE, [...values, Buffer.from(expected)]);
}

export function postgresRecords(database: Database): RecordStore {
  return {
    get: (collection, id) => database.run((sql) => get(sql, [collection, id])),
    swap: (collection, id, expected, next) =>
      database.run(async (sql) => {
        if ((await write(sql, [collection, id], expected, next)).length > 0) return true;
        const isRepeat = (await get(sql, [collection, id])) === next?.value;
        if (isRepeat) await confirmEarlierWrites(sql);
        return isRepeat;
      }),
    list: (collection, group, { after = "", limit }) => database.query(LIST, [collection, group, after, limit]),
  };
}
