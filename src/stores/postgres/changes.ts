import type { InvalidationScope, Revocation } from "../../model/store.js";
import { writeScope } from "../followers.js";
import { lock, type Sql } from "./transaction.js";

/**
 * Whoever appends to the log holds this lock until the commit. A sequence would let a later number commit first, and
 * a reader skip the earlier one for good. A new session shares the lock, so it falls before or after each revocation.
 */
export const CHANGES_LOCK = "changes";

/** One entry of the log. */
export interface Change {
  readonly position: string;
  /** Tells this entry from one that took its position after the database went back in time. */
  readonly id: string;
  readonly kind: string;
  /** JSON: a list of `[key, cutoff, expiry]` when `revoked`, a subject or null when `invalidated`. */
  readonly value: string;
  /** The scope of an invalidation. */
  readonly scope?: string;
  /** The server's time, in Unix milliseconds. */
  readonly now: string;
}

const millis = (time: string) => `ceil(extract(epoch FROM ${time}) * 1000)::bigint`;
const NOW = `${millis("now()")} AS now`;
const NEXT_POSITION = "(SELECT coalesce(max(position), 0) + 1 FROM sallyport_changes)";
const AS_JSON = `json_agg(json_build_array(key, cutoff, ${millis("expires_at")}))::text`;

/**
 * $1 to $3: keys, cutoffs and ttls. $4: whether this restores, which adds only what is missing or ends too soon, and
 * spares the sessions that began after a cutoff. A node's copy of a ttl is rounded up, by less than the 10 s allowed.
 */
const REVOKE = `
  WITH asked AS (
    SELECT * FROM unnest($1::text[], $2::bigint[], $3::bigint[]) AS given (key, cutoff, ttl)
    WHERE NOT $4 OR NOT EXISTS (
      SELECT FROM sallyport_revocations AS held
      WHERE held.key = given.key AND coalesce(held.cutoff >= given.cutoff, true)
        AND expires_at > now() + greatest(ttl - 10000, 0) * interval '1 ms'
    )
  ), ended AS (
    DELETE FROM sallyport_sessions WHERE key = ANY ($1) OR (
      subject_key = ANY ($1) AND (NOT $4 OR started_at <= (SELECT max(cutoff) FROM asked WHERE asked.key = subject_key))
    ) RETURNING *
  ), wanted AS (
    SELECT key, cutoff, ttl FROM asked
    UNION ALL
    SELECT ended.key, NULL, greatest(revocation_ttl, ttl) FROM ended LEFT JOIN asked ON asked.key = subject_key
    WHERE expires_at > now()
  ), saved AS (
    INSERT INTO sallyport_revocations AS held (key, cutoff, expires_at)
    SELECT key, max(cutoff), now() + max(ttl) * interval '1 ms' FROM wanted GROUP BY key
    ON CONFLICT (key) DO UPDATE SET
      cutoff = greatest(excluded.cutoff, CASE WHEN held.expires_at > now() THEN held.cutoff END),
      expires_at = greatest(excluded.expires_at, held.expires_at)
    RETURNING *
  )
  INSERT INTO sallyport_changes (position, kind, value)
  SELECT ${NEXT_POSITION}, 'revoked', ${AS_JSON} FROM saved HAVING count(*) > 0
  RETURNING position, id, value, ${NOW}`;

const APPEND = `
  INSERT INTO sallyport_changes (position, kind, value) VALUES (${NEXT_POSITION}, $1, $2) RETURNING position, id`;

/** A scope is an entry just before its invalidation, of the one kind that a node of version 0.1 skips. */
const SCOPE = "started";

const SNAPSHOT = `
  SELECT ${AS_JSON} AS value, max(key) AS last, ${NOW} FROM (
    SELECT * FROM sallyport_revocations WHERE key > $1 AND expires_at > now() ORDER BY key LIMIT $2
  ) AS page HAVING count(*) > 0`;

const READ = `
  SELECT position, id, kind, CASE WHEN position > $1 OR kind = '${SCOPE}' THEN value END AS value, ${NOW}
  FROM sallyport_changes WHERE position >= $1 ORDER BY position LIMIT $2`;

/** $1 to $3: a cursor and a key. No row unless the log runs on from the cursor, in kinds that this version knows. */
const COUNT = `
  SELECT count(*) FILTER (WHERE CASE WHEN position > $1 AND kind = 'revoked' THEN EXISTS (
    SELECT FROM json_array_elements(value::json) AS revocation WHERE revocation ->> 0 = $3
  ) END) AS count
  FROM sallyport_changes WHERE position >= $1
  HAVING bool_or(position = $1 AND id = $2) AND count(*) = max(position) - $1 + 1
    AND bool_and(kind IN ('revoked', 'invalidated', '${SCOPE}'))`;

const MISSING = `
  SELECT id FROM unnest($1::bigint[], $2::uuid[]) AS given (position, id)
  WHERE NOT EXISTS (SELECT FROM sallyport_changes WHERE position = given.position AND id = given.id)`;

/** Where a reader of the log stands. */
export type Cursor = Pick<Change, "position" | "id">;

export function revocationsIn({ value, now }: Pick<Change, "value" | "now">): Revocation[] {
  return (JSON.parse(value) as [string, number | null, number][])
    .map(([key, cutoff, expiry]) => ({ key, cutoff: cutoff ?? undefined, ttl: expiry - Number(now) }))
    .filter(({ ttl }) => ttl > 0);
}

/** Returns the new entry, if there was anything to add. It has all that was revoked, sessions included. */
export async function revoke(
  sql: Sql,
  mode: "revoke" | "restore",
  list: readonly Revocation[],
): Promise<Omit<Change, "kind"> | undefined> {
  const columns = [list.map(({ key }) => key), list.map(({ cutoff }) => cutoff), list.map(({ ttl }) => ttl)];
  await lock(sql, CHANGES_LOCK);
  return (await sql<Change>(REVOKE, [...columns, mode === "restore"]))[0];
}

export async function invalidate(sql: Sql, subject: string | undefined, scope?: InvalidationScope): Promise<Cursor> {
  await lock(sql, CHANGES_LOCK);
  if (scope) await sql(APPEND, [SCOPE, writeScope(scope)]);
  const [entry] = await sql<Cursor>(APPEND, ["invalidated", JSON.stringify(subject ?? null)]);
  return entry as Cursor;
}

/** The last entry. An empty log is given one, so that its loss shows. */
export async function head(sql: Sql): Promise<Cursor> {
  const [last] = await sql<Cursor>("SELECT position, id FROM sallyport_changes ORDER BY position DESC LIMIT 1");
  return last ?? invalidate(sql, undefined, {});
}

/** Live revocations in the order of their keys, or `undefined` past the last. */
export async function snapshotPage(
  sql: Sql,
  after: string,
  limit: number,
): Promise<{ revocations: Revocation[]; last: string } | undefined> {
  const [page] = await sql<Change & { last: string }>(SNAPSHOT, [after, limit]);
  return page && { revocations: revocationsIn(page), last: page.last };
}

/** The entries that follow a cursor, or `undefined` if the log does not continue from it without a gap. */
export async function changesAfter(sql: Sql, cursor: Cursor, limit: number): Promise<Change[] | undefined> {
  const rows = await sql<Change>(READ, [cursor.position, limit + 1]);
  const isWhole = rows.every(({ position }, index) => Number(position) === Number(cursor.position) + index);
  if (!isWhole || rows[0]?.id !== cursor.id) return undefined;
  return rows
    .slice(1)
    .map((row, before) => (rows[before]?.kind === SCOPE ? { ...row, scope: rows[before].value } : row));
}

/** The ids of those entries that the log does not have. */
export async function missingFromLog(sql: Sql, entries: readonly Cursor[]): Promise<Set<string>> {
  const rows = await sql<Cursor>(MISSING, [entries.map(({ position }) => position), entries.map(({ id }) => id)]);
  return new Set(rows.map(({ id }) => id));
}

/** Whether the log begins after an entry, which was then pruned and not lost. */
export async function isPruned(sql: Sql, { position }: Cursor): Promise<boolean> {
  return (await sql("SELECT FROM sallyport_changes HAVING min(position) > $1", [position])).length > 0;
}

/** How many entries after a cursor revoke a key, or `Infinity` if the log does not continue from it without a gap. */
export async function revocationsAfter(sql: Sql, cursor: Cursor, key: string): Promise<number> {
  const [row] = await sql<{ count: string }>(COUNT, [cursor.position, cursor.id, key]);
  return row ? Number(row.count) : Number.POSITIVE_INFINITY;
}
