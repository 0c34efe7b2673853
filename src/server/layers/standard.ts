import { REQUEST_ID_HEADER, toRequestId } from "../../model/call.js";
import { type Logger, parseLogger } from "../../model/logger.js";
import { batched } from "../logging/batch.js";
import { failureFields } from "../logging/failure.js";
import type { Layer } from "./exchange.js";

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
  return {
    end({ transport, method, requestId, caller }, { status, reason, latencyMs }) {
      const fields = { transport, method, requestId, subject: caller?.identity.subject, status, reason, latencyMs };
      batched(() => log.info(fields, "request"));
    },
  };
}

/** Logs a handler's failure, which the client sees as a 500 or an INTERNAL that says nothing. */
export function recovery(logger: Logger): Layer {
  const log = parseLogger("recovery: logger", logger ?? null);
  return {
    recover({ transport, method, requestId, caller }, error) {
      const subject = caller?.identity.subject;
      log.error({ transport, method, requestId, subject, ...failureFields(error) }, "handler failed");
    },
  };
}
