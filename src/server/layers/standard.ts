import { REQUEST_ID_HEADER, toRequestId } from "../../model/call.js";
import { type Logger, parseLogger } from "../../model/logger.js";
import { failureFields } from "../logging/failure.js";
import type { Exchange, Layer } from "./exchange.js";

function fieldsOf({ transport, method, requestId, caller }: Exchange): Record<string, unknown> {
  return { transport, method, requestId, subject: caller?.identity.subject };
}

/** Keeps a well-formed `x-request-id` or makes one, gives it to the gate and the logs, and echoes it. */
export function requestIds(): Layer {
  return {
    start(exchange) {
      exchange.requestId = toRequestId(exchange.header(REQUEST_ID_HEADER));
      exchange.setRequestHeader(REQUEST_ID_HEADER, exchange.requestId);
      exchange.setResponseHeader(REQUEST_ID_HEADER, exchange.requestId);
    },
  };
}

/** Writes one line at `info` when a request ends, refused ones too, with its status and latency. */
export function requestLog(logger: Logger): Layer {
  const log = parseLogger("requestLog: logger", logger ?? null);
  return { end: (exchange, ending) => log.info(Object.assign(fieldsOf(exchange), ending), "request") };
}

/** Logs a handler's failure, which the client sees as a 500 or an INTERNAL that says nothing. */
export function recovery(logger: Logger): Layer {
  const log = parseLogger("recovery: logger", logger ?? null);
  return {
    recover: (exchange, error) => log.error({ ...fieldsOf(exchange), ...failureFields(error) }, "handler failed"),
  };
}
