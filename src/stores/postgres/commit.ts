// A commit that waits for a synchronous standby ignores timeouts, and keeps its server process even when its client
// has left. Cancelling it would show its writes to everyone, unconfirmed. So it is left to wait, and no more are sent.
import type { PoolClient } from "pg";
import type { Sql } from "./transaction.js";

export const HAS_STANDBY = "current_setting('synchronous_standby_names') <> ''";
const DEADLINE = "now() + current_setting('statement_timeout')::interval";

/** Each commit shows its deadline as the key of an advisory lock, which every node and role can see. */
const FIRST_KEY = 0x5350n << 48n;
const keyAt = (time: string) => `${FIRST_KEY} + floor(extract(epoch FROM ${time}) * 1000)::bigint`;

const STALLED_COMMITS = `
  SELECT FROM pg_locks WHERE locktype = 'advisory' AND mode = 'ShareLock' AND objsubid = 1
    AND ((classid::bigint << 32) | objid::bigint) BETWEEN ${FIRST_KEY} AND ${keyAt("clock_timestamp()")} LIMIT 1`;

/** Whether some node's commit is past its deadline, and still waits for a standby. */
export async function isStalled(sql: Sql): Promise<boolean> {
  return (await sql(STALLED_COMMITS)).length > 0;
}

/**
 * A commit that was held up on its way must not take effect once its failure has been reported. The server began the
 * transaction before we worked out how much time was left, so by its clock alone it errs on the early side.
 */
const COMMIT_IN_TIME = `
  DO $$ BEGIN
    IF clock_timestamp() > ${DEADLINE} THEN
      RAISE 'the commit reached PostgreSQL too late';
    END IF;
  END $$;
  COMMIT`;

const SHOW_DEADLINE = `SELECT pg_advisory_xact_lock_shared(${keyAt(DEADLINE)})`;

const LOCK_NOT_AVAILABLE = "55P03";
const STALLED = "writes are refused while an earlier commit waits for a synchronous standby";

/** Commits. When someone cancels the wait for a standby, PostgreSQL reports success, and only warns. */
export async function commit(client: PoolClient, sql: Sql, hasStandby: boolean): Promise<void> {
  let isConfirmed = true;
  const onNotice = ({ routine }: { routine?: string }) => {
    if (routine === "SyncRepWaitForLSN") isConfirmed = false;
  };
  client.on("notice", onNotice);
  await sql(hasStandby ? `${SHOW_DEADLINE}; ${COMMIT_IN_TIME}` : COMMIT_IN_TIME).finally(() =>
    client.off("notice", onNotice),
  );
  if (!isConfirmed) throw new Error("the commit's wait for a synchronous standby was cancelled");
}

/** Runs work while commits are stalled. It fails if it writes, or needs a lock that one of them holds. */
export async function withoutWriting<T>(sql: Sql, work: (sql: Sql) => Promise<T>): Promise<T> {
  await sql("SET LOCAL lock_timeout = 1");
  const result = await work(sql).catch((error) => {
    throw error?.code === LOCK_NOT_AVAILABLE ? new Error(STALLED) : error;
  });
  if ((await sql("SELECT WHERE pg_current_xact_id_if_assigned() IS NOT NULL")).length > 0) throw new Error(STALLED);
  return result;
}

/**
 * For a call that succeeds because it finds an earlier attempt's write, which a cancelled wait or a restart can leave
 * in sight unconfirmed. An empty message in the write-ahead log makes this commit wait for all that came before it.
 */
export async function confirmEarlierWrites(sql: Sql): Promise<void> {
  await sql(
    `DO $$ BEGIN IF ${HAS_STANDBY} THEN PERFORM pg_logical_emit_message(true, 'sallyport', ''); END IF; END $$`,
  );
}
