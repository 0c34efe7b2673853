import { parseRetention, queryableSink } from "../../audit/queryable-sink.js";
import type { AuditRetention, QueryableAuditSink } from "../../model/audit-sink.js";
import { checkOptions } from "../../options/parse.js";
import { confirmEarlierWrites } from "./commit.js";
import type { PostgresPool } from "./connection-queue.js";
import { openDatabase, type PostgresOptions } from "./database.js";
import { AUDIT_TABLES } from "./tables.js";
import { lock } from "./transaction.js";

/** The most rows that one write deletes beyond its own number, so that a lowered limit cannot make it time out. */
const CATCH_UP = 2000;

const timeOf = (millis: string) => `timestamptz 'epoch' + ${millis} * interval '1 ms'`;
const lastOrdinal = (kind: string) =>
  `(SELECT coalesce(max(ordinal), 0) FROM sallyport_audit_events WHERE kind = ${kind})`;

/** $1: the rows. One whose id is there already came in an earlier attempt. */
const APPEND = `
  INSERT INTO sallyport_audit_events (id, type, kind, ordinal, time, issuer, subject, tenant_id, event)
  SELECT id, type, kind, ${lastOrdinal("given.kind")} + row_number() OVER (PARTITION BY kind ORDER BY place),
    ${timeOf("time")}, issuer, subject, "tenantId", "json"::jsonb
  FROM ROWS FROM (
    json_to_recordset($1) AS (
      id uuid, type text, kind text, time bigint, issuer text, subject text, "tenantId" text, "json" text
    )
  ) WITH ORDINALITY AS given (id, type, kind, time, issuer, subject, "tenantId", "json", place)
  WHERE NOT EXISTS (SELECT FROM sallyport_audit_events WHERE id = given.id)
  ORDER BY place RETURNING 1`;

/** $1 to $4: the kinds written, maxEvents, the earliest time to keep, and how many rows of each sort may go. */
const TRIM = `
  DELETE FROM sallyport_audit_events WHERE position = ANY (ARRAY(
    SELECT position FROM unnest($1::text[]) AS written (name), LATERAL (
      SELECT position FROM sallyport_audit_events WHERE kind = name AND ordinal <= ${lastOrdinal("name")} - $2
      ORDER BY ordinal LIMIT $4
    ) AS surplus
    UNION ALL
    (SELECT position FROM sallyport_audit_events WHERE time < ${timeOf("$3")} ORDER BY time LIMIT $4)
  ))`;

const FIND = `
  SELECT position, event FROM sallyport_audit_events
  WHERE ($1::text IS NULL OR issuer = $1) AND ($2::text IS NULL OR subject = $2)
    AND ($3::text IS NULL OR tenant_id = $3) AND ($4::text[] IS NULL OR type = ANY ($4))
    AND time >= ${timeOf("$5")} AND time < ${timeOf("$6")} AND position < $7
  ORDER BY position DESC LIMIT $8`;

/** Keeps events in a table of PostgreSQL 13 or later, which it migrates on first use. The pool stays yours to end. */
export function postgresAuditSink(
  pool: PostgresPool,
  options: PostgresOptions & AuditRetention = {},
): QueryableAuditSink {
  checkOptions("postgresAuditSink", options, ["schema", "timeout", "maxEvents", "keepFor"]);
  const { schema, timeout } = options;
  const database = openDatabase("postgresAuditSink", pool, { schema, timeout }, AUDIT_TABLES);
  const retention = parseRetention("postgresAuditSink", options, 1_000_000);

  return queryableSink(retention, {
    append: (rows) =>
      database.run(async (sql) => {
        // Writers take turns, so that positions commit in their order and ordinals count a kind's rows.
        await lock(sql, "audit");
        if ((await sql(APPEND, [JSON.stringify(rows)])).length === 0) await confirmEarlierWrites(sql);
        const kinds = [...new Set(rows.map(({ kind }) => kind))];
        await sql(TRIM, [kinds, retention.maxEvents, Date.now() - retention.keepFor, rows.length + CATCH_UP]);
      }),
    async find({ issuer, subject, tenantId, types, since, until, before, limit }) {
      const values = [issuer, subject, tenantId, types, since, until, before, limit];
      const rows = await database.query<{ position: string; event: string }>(FIND, values);
      return rows.map(({ position, event }) => ({ position: Number(position), json: event }));
    },
  });
}
