import type { AuditEvent, AuditEventType } from "../../gen/sallyport/v1/audit_pb.js";
import type { Duration } from "../options/parse.js";
import type { Deadline } from "./deadline.js";

/** Where an audit trail's events go. */
export interface AuditSink {
  /** Takes one batch. If it fails or passes its deadline, the same batch is given again. */
  write(events: readonly AuditEvent[], deadline: Deadline): void | Promise<void>;
}

/** Selects events. All that is set must hold. */
export interface AuditQuery {
  readonly issuer?: string;
  readonly subject?: string;
  readonly tenantId?: string;
  /** One type, or any of several. */
  readonly type?: AuditEventType | readonly AuditEventType[];
  /** At this time or later. */
  readonly since?: Date;
  /** Before this time. */
  readonly until?: Date;
  /** Default 100, at most 1,000. */
  readonly limit?: number;
  /** From the page before. */
  readonly cursor?: string;
}

/** A sink that keeps events. A database that cannot be reached rejects with `STORE_UNAVAILABLE`. */
export interface QueryableAuditSink extends AuditSink {
  /** One page, the latest arrival first. `cursor` is set if there is more. */
  query(query?: AuditQuery): Promise<{ events: AuditEvent[]; cursor?: string }>;
}

/** How much a sink keeps. */
export interface AuditRetention {
  /** Of each type and outcome. Default: 1,000 in memory, 10,000 in Redis, 1,000,000 in PostgreSQL. */
  readonly maxEvents?: number;
  /** Default `"90d"`. */
  readonly keepFor?: Duration;
}
