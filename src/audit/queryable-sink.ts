import { fromJson, toJsonString } from "@bufbuild/protobuf";
import { timestampMs } from "@bufbuild/protobuf/wkt";
import { type AuditEvent, AuditEventSchema, AuditEventType, AuditOutcome } from "../../gen/sallyport/v1/audit_pb.js";
import type { AuditQuery, AuditRetention, QueryableAuditSink } from "../model/audit-sink.js";
import { readStored, storeKey } from "../model/store.js";
import { checkOptions, parseCount, parseDuration, parseText, toList } from "../options/parse.js";

/** An event with what it is found by. `time` is in Unix milliseconds. */
export interface Row {
  readonly id: string;
  readonly type: string;
  /** A type with an outcome. Every bound is per kind, so that a flood pushes out only its like. */
  readonly kind: string;
  readonly time: number;
  readonly issuer: string;
  readonly subject: string;
  readonly tenantId: string;
  readonly json: string;
}

/** A query, checked. Rows have rising positions, and it asks for the last `limit` below `before`. */
export interface Filter extends Partial<Pick<Row, "issuer" | "subject" | "tenantId">> {
  readonly types: readonly string[] | undefined;
  readonly since: number;
  readonly until: number;
  readonly before: number;
  readonly limit: number;
}

/** A row that a filter selected. */
export interface Found {
  readonly position: number;
  readonly json: string;
}

/** A retention, checked. `keepFor` is in milliseconds. */
export interface Retention {
  readonly maxEvents: number;
  readonly keepFor: number;
}

const MAX_ID_LENGTH = 256;
const MAX_PAGE = 1000;
const END_OF_TIME = Date.UTC(10_000, 0);

/** Cuts text short, and replaces NUL and lone surrogates, which databases refuse. The copy frees the original. */
export function boundText(text: string, length: number): string {
  return Buffer.from(text.slice(0, length)).toString().replaceAll("\0", "\ufffd");
}

/** An id that has to be changed ends in a hash of the original, so that two tenants never become one. */
export function boundId(id: string): string {
  const bounded = boundText(id, MAX_ID_LENGTH);
  if (bounded === id) return bounded;
  const suffix = `~${storeKey(id)}`;
  return boundText(id, MAX_ID_LENGTH - suffix.length) + suffix;
}

export function parseRetention(name: string, options: AuditRetention, maxEvents: number): Retention {
  return {
    maxEvents: parseCount(`${name}: maxEvents`, options.maxEvents ?? maxEvents),
    keepFor: parseDuration(`${name}: keepFor`, options.keepFor ?? "90d"),
  };
}

function typeName(type: AuditEventType): string {
  const name = typeof type === "number" ? AuditEventType[type] : undefined;
  if (name === undefined) throw new TypeError("type must be an AuditEventType");
  return name.toLowerCase();
}

function toRow(event: AuditEvent): Row {
  const { id, issuer, subject, tenantId } = event;
  const type = typeName(event.type);
  const kind = `${type}:${AuditOutcome[event.outcome]?.toLowerCase()}`;
  const time = event.time ? timestampMs(event.time) : 0;
  return { id, type, kind, time, issuer, subject, tenantId, json: toJsonString(AuditEventSchema, event) };
}

function parseQuery(query: AuditQuery, earliest: number): Filter {
  checkOptions("query", query, ["issuer", "subject", "tenantId", "type", "since", "until", "limit", "cursor"]);
  const { type, limit = 100, cursor = "" } = query;
  // An empty tenant is refused: read as "any", it would show every tenant's events to a caller who has none.
  const id = (field: "issuer" | "subject" | "tenantId") =>
    query[field] === undefined ? undefined : boundId(parseText(`query: ${field}`, query[field]));
  const time = (field: "since" | "until", fallback: number) => {
    const { [field]: date = new Date(fallback) } = query;
    if (!(date instanceof Date) || Number.isNaN(date.getTime())) throw new TypeError(`query: ${field} must be a Date`);
    return Math.min(Math.max(date.getTime(), earliest), END_OF_TIME);
  };
  if (typeof cursor !== "string" || !/^\d*$/.test(cursor) || !Number.isSafeInteger(Number(cursor))) {
    throw new TypeError("query: cursor must come from an earlier page");
  }
  return {
    issuer: id("issuer"),
    subject: id("subject"),
    tenantId: id("tenantId"),
    types: type === undefined ? undefined : toList(type).map(typeName),
    since: time("since", earliest),
    until: time("until", END_OF_TIME),
    before: Number(cursor || Number.MAX_SAFE_INTEGER),
    limit: Math.min(parseCount("query: limit", limit), MAX_PAGE),
  };
}

const readEvent = ({ json }: Found) =>
  readStored("audit event", json, (stored) => fromJson(AuditEventSchema, stored, { ignoreUnknownFields: true }));

/** Builds a sink over a place for rows. `find` gives the highest position first. */
export function queryableSink(
  { keepFor }: Retention,
  rows: { append(rows: Row[]): Promise<void>; find(filter: Filter): Promise<Found[]> },
): QueryableAuditSink {
  return {
    write: async (events) => rows.append(events.map(toRow)),
    async query(query = {}) {
      const filter = parseQuery(query, Math.max(Date.now() - keepFor, 0));
      const found = await rows.find({ ...filter, limit: filter.limit + 1 });
      const page = found.slice(0, filter.limit);
      return {
        events: page.map(readEvent),
        cursor: found.length > page.length ? `${page.at(-1)?.position}` : undefined,
      };
    },
  };
}

/** The first `limit` of what was found in several places. */
export function latestOf(found: Found[], limit: number): Found[] {
  return found.sort((a, b) => b.position - a.position).slice(0, limit);
}
