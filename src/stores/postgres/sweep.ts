import type { Database } from "./database.js";

const INTERVAL = 60_000;
const BATCH = 1000;

/** It never waits for a row, so nodes may sweep together and no call can deadlock with it. */
const deletion = (table: string, condition = "expires_at <= now()") => `
  DELETE FROM ${table} WHERE ctid = ANY (ARRAY(
    SELECT ctid FROM ${table} WHERE ${condition} LIMIT $1 FOR UPDATE SKIP LOCKED
  )) RETURNING 1`;

const DELETIONS = [
  deletion("sallyport_revocations"),
  deletion("sallyport_sessions"),
  deletion("sallyport_successors"),
  deletion("sallyport_records"),
  // Nodes of version 0.1 keep these times by their own clocks, which may be behind the server's.
  deletion("sallyport_limits", "expire < (extract(epoch FROM now() - interval '1 hour') * 1000)::bigint"),
  // The newest old entry stays: after a quiet hour, it is where every follower stands.
  deletion(
    "sallyport_changes",
    `position < (
      SELECT position FROM sallyport_changes WHERE created_at < now() - interval '1 hour'
      ORDER BY created_at DESC, position DESC LIMIT 1
    )`,
  ),
];

async function sweep(database: Database): Promise<void> {
  for (const statement of DELETIONS) {
    while ((await database.query(statement, [BATCH])).length === BATCH);
  }
}

/** Returns a function that deletes expired rows in the background, if a minute has passed since it last did. */
export function sweeper(database: Database): () => void {
  let due = 0;
  return () => {
    if (performance.now() < due) return;
    due = Number.POSITIVE_INFINITY;
    // No answer depends on a sweep, and the next one takes up what this one left.
    void sweep(database)
      .catch(() => {})
      .then(() => {
        due = performance.now() + INTERVAL;
      });
  };
}
