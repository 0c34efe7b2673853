import type { AuditRetention, QueryableAuditSink } from "../model/audit-sink.js";
import { checkOptions } from "../options/parse.js";
import { type Filter, type Found, latestOf, parseRetention, queryableSink, type Row } from "./queryable-sink.js";

function matches(row: Row & Found, filter: Filter): boolean {
  const { issuer = row.issuer, subject = row.subject, tenantId = row.tenantId, types, since, until, before } = filter;
  const isInRange = row.position < before && row.time >= since && row.time < until;
  const isAbout = row.issuer === issuer && row.subject === subject && row.tenantId === tenantId;
  return isInRange && isAbout && (types?.includes(row.type) ?? true);
}

/** Keeps the latest events inside this process, in one ring for each type and outcome. A restart forgets them. */
export function memoryAuditSink(options: AuditRetention = {}): QueryableAuditSink {
  checkOptions("memoryAuditSink", options, ["maxEvents", "keepFor"]);
  const retention = parseRetention("memoryAuditSink", options, 1000);
  const rings = new Map<string, Set<Row & Found>>();
  let position = 0;

  return queryableSink(retention, {
    async append(rows) {
      for (const row of rows)
        rings.set(row.kind, (rings.get(row.kind) ?? new Set()).add({ ...row, position: ++position }));
      const earliest = Date.now() - retention.keepFor;
      for (const ring of rings.values()) {
        for (const oldest of ring) {
          if (ring.size <= retention.maxEvents && oldest.time >= earliest) break;
          ring.delete(oldest);
        }
      }
    },
    async find(filter) {
      const found = [...rings.values()].flatMap((ring) => [...ring].filter((row) => matches(row, filter)));
      return latestOf(found, filter.limit);
    },
  });
}
