import type { Auditor } from "../model/audit.js";
import type { AuditSink } from "../model/audit-sink.js";
import { describeError } from "../model/errors.js";
import { type Logger, parseLogger } from "../model/logger.js";
import { checkOptions, type Duration, parseCount, parseFunction, parseTimeout } from "../options/parse.js";
import { Delivery } from "./delivery.js";
import { Drops } from "./drops.js";
import { kindOf, toEvent } from "./event.js";

/** Options of `createAudit`. */
export interface AuditOptions {
  /** Each gets every event, through a queue of its own. */
  readonly sinks: readonly AuditSink[];
  /** Events of one type and outcome that may wait for one sink. Default 2,000. */
  readonly queueSize?: number;
  /** For each write to a sink, and for `flush`. Default `"5s"`. */
  readonly timeout?: Duration;
  /** Is told of dropped events. */
  readonly logger?: Logger;
}

/** An audit trail, for the `audit` option of a gate. */
export interface Audit extends Auditor {
  /** Events lost so far. One that two sinks missed counts twice. */
  readonly dropped: number;
}

/** Creates an audit trail. Bad options throw a `TypeError`. */
export function createAudit(options: AuditOptions): Audit {
  checkOptions("createAudit", options, ["sinks", "queueSize", "timeout", "logger"]);
  if (!Array.isArray(options.sinks) || options.sinks.length === 0) {
    throw new TypeError("createAudit: sinks must be a list of at least one sink");
  }
  const logger = parseLogger("createAudit: logger", options.logger);
  const limits = {
    queueSize: parseCount("createAudit: queueSize", options.queueSize ?? 2000),
    timeout: parseTimeout("createAudit: timeout", options.timeout ?? "5s"),
  };
  const deliveries = Array.from(options.sinks, (sink: AuditSink, index) => {
    parseFunction(`createAudit: sinks[${index}].write`, sink?.write);
    return new Delivery(sink, limits, new Drops(logger, { sink: index }));
  });

  return {
    record(note) {
      try {
        const kind = kindOf(note);
        // Under a flood, a note costs no more than this look at the queues.
        const event = deliveries.some((delivery) => delivery.hasRoom(kind)) && toEvent(note);
        for (const delivery of deliveries) {
          if (event && delivery.hasRoom(kind)) delivery.add(kind, event);
          else delivery.drops.add(1, "the queue is full");
        }
      } catch (error) {
        for (const { drops } of deliveries) drops.add(1, describeError(error));
      }
    },
    flush: async () => void (await Promise.all(deliveries.map((delivery) => delivery.flush()))),
    get dropped() {
      return deliveries.reduce((sum, { drops }) => sum + drops.total, 0);
    },
  };
}
