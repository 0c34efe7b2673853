import { toJson } from "@bufbuild/protobuf";
import { AuditEventSchema } from "../../gen/sallyport/v1/audit_pb.js";
import type { AuditSink } from "../model/audit-sink.js";
import type { Logger } from "../model/logger.js";
import { parseFunction } from "../options/parse.js";

/** Writes each event as one `info` line, with its protobuf JSON in the field `audit`. */
export function loggerAuditSink(logger: Pick<Logger, "info">): AuditSink {
  parseFunction("loggerAuditSink: logger.info", logger?.info);
  return {
    write(events) {
      for (const event of events) logger.info({ audit: toJson(AuditEventSchema, event) }, "audit event");
    },
  };
}
