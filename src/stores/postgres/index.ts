export { postgresAuditSink } from "./audit-sink.js";
export type { PostgresPool } from "./connection-queue.js";
export type { PostgresOptions } from "./database.js";
export { postgresStore } from "./store.js";
