import type { SessionStore, StoredSession } from "../../model/store.js";
import { CHANGES_LOCK } from "./changes.js";
import { confirmEarlierWrites } from "./commit.js";
import type { Database } from "./database.js";
import { lock, type Sql } from "./transaction.js";

/** $1 to $6 of the statements that write a session. */
const valuesOf = (s: StoredSession) => [s.key, s.subjectKey, s.token, Buffer.from(s.record), s.ttl, s.revocationTtl];

/** $7: the time. */
const CREATE = `
  WITH subject AS (
    SELECT coalesce(max(cutoff), 0) AS cutoff FROM sallyport_revocations WHERE key = $2 AND expires_at > now()
  ), started AS (
    INSERT INTO sallyport_sessions AS held (key, subject_key, token, record, expires_at, revocation_ttl, started_at)
    SELECT $1, $2, $3, $4, now() + $5 * interval '1 ms', $6, greatest($7, cutoff + 1) FROM subject
    WHERE NOT EXISTS (SELECT FROM sallyport_revocations WHERE key = $1 AND expires_at > now())
    ON CONFLICT (key) DO UPDATE SET
      subject_key = $2, token = $3, record = $4, expires_at = excluded.expires_at, revocation_ttl = $6,
      started_at = excluded.started_at
    WHERE held.expires_at <= now()
    RETURNING 1
  )
  SELECT cutoff, EXISTS (SELECT FROM started) AS started FROM subject`;

/** $7 to $9: the used token, its successor and the grace window. */
const ROTATE = `
  WITH moved AS (
    UPDATE sallyport_sessions SET
      subject_key = $2, token = $3, record = $4, expires_at = now() + $5 * interval '1 ms',
      revocation_ttl = greatest(revocation_ttl, $6)
    WHERE key = $1 AND token = $7 AND expires_at > now()
    RETURNING key
  ), kept AS (
    INSERT INTO sallyport_successors (key, token, successor, expires_at)
    SELECT key, $7, $8, now() + $9::bigint * interval '1 ms' FROM moved WHERE $9 > 0
    ON CONFLICT (key, token) DO UPDATE SET successor = $8, expires_at = excluded.expires_at
  )
  SELECT FROM moved`;

const READ = `
  SELECT record, started_at, token, (
    SELECT successor FROM sallyport_successors WHERE key = $1 AND token = $2 AND expires_at > now()
  ) AS successor
  FROM sallyport_sessions WHERE key = $1 AND expires_at > now()`;

const LIST = "SELECT record FROM sallyport_sessions WHERE subject_key = $1 AND expires_at > now()";

type Row = { record: string; started_at: string; token: string; successor: string | null };

export async function createSession(sql: Sql, session: StoredSession, now: number): Promise<number> {
  await lock(sql, CHANGES_LOCK, "shared");
  const [subject] = await sql<{ cutoff: string; started: string }>(CREATE, [...valuesOf(session), now]);
  if (subject?.started !== "t") await confirmEarlierWrites(sql);
  return Number(subject?.cutoff);
}

async function readSession(sql: Sql, key: string, token: string): Promise<Row | undefined> {
  const [row] = await sql<Row>(READ, [key, token]);
  // A refresh that is sent again is answered with the successor.
  if (row?.successor) await confirmEarlierWrites(sql);
  return row;
}

/** All but `create`, which the store must keep in order with its revocations. */
export function postgresSessions(database: Database): Omit<SessionStore, "create"> {
  return {
    async read(key, token) {
      const row = await database.run((sql) => readSession(sql, key, token));
      if (!row) return undefined;
      const { record, successor } = row;
      return {
        record,
        startedAt: Number(row.started_at),
        current: row.token === token,
        successor: successor ?? undefined,
      };
    },
    rotate: (next, { token, successor, grace }) =>
      database.run(async (sql) => {
        const moved = await sql(ROTATE, [...valuesOf(next), token, Buffer.from(successor), grace]);
        if (moved.length > 0) return true;
        const isRepeat = (await sql<Row>(READ, [next.key, token]))[0]?.token === next.token;
        if (isRepeat) await confirmEarlierWrites(sql);
        return isRepeat;
      }),
    list: async (subjectKey) => (await database.query<Row>(LIST, [subjectKey])).map(({ record }) => record),
  };
}
