import { isRequestId, REQUEST_ID_HEADER, toRequestId } from "../../model/call.js";
import { type Logger, parseLogger } from "../../model/logger.js";
import { checkOptions, parseFlag, parseFunction } from "../../options/parse.js";
import { isServerError } from "../codes.js";
import { batched } from "../logging/batch.js";
import { failureFields } from "../logging/failure.js";
import type { Exchange, Layer } from "./exchange.js";

function assignId(exchange: Exchange, id: string): void {
  exchange.requestId = id;
  exchange.setRequestHeader(REQUEST_ID_HEADER, id);
  exchange.setResponseHeader(REQUEST_ID_HEADER, id);
}

/**
 * Keeps a well-formed `x-request-id` or makes one, gives it to the gate and the logs, and echoes it. `generate` makes
 * it in place of a UUID.
 */
export function requestIds(options: { readonly generate?: () => string } = {}): Layer {
  checkOptions("requestIds", options, ["generate"]);
  const generate = options.generate === undefined ? undefined : parseFunction("requestIds: generate", options.generate);
  return {
    start(exchange) {
      let id = exchange.header(REQUEST_ID_HEADER);
      try {
        if (!generate || isRequestId(id)) return;
        id = generate();
        if (isRequestId(id)) return;
        // It may be an async function's promise, whose rejection would end the process.
        Promise.resolve(id).catch(() => {});
        throw new TypeError("requestIds: generate must return 1 to 128 letters, digits or any of _ . : = + / -");
      } finally {
        // A generator's failure is logged, and its request still gets an id.
        assignId(exchange, toRequestId(id));
      }
    },
  };
}

/** Writes one line when a request ends, with its status and latency: at `error` for a 5xx, and else at `info`. */
export function requestLog(logger: Logger): Layer {
  const log = parseLogger("requestLog: logger", logger ?? null);
  return {
    end({ transport, method, requestId, caller }, { status, reason, latencyMs }) {
      const fields = { transport, method, requestId, subject: caller?.identity.subject, status, reason, latencyMs };
      batched(() => log[isServerError(status) ? "error" : "info"](fields, "request"));
    },
  };
}

/**
 * Logs a handler's failure, which the client sees as a 500 or an INTERNAL that says nothing. With `keepMessages`, an
 * error that names its code is sent as it is, also one that a call to another service threw.
 */
export function recovery(logger: Logger, options: { readonly keepMessages?: boolean } = {}): Layer {
  checkOptions("recovery", options, ["keepMessages"]);
  const log = parseLogger("recovery: logger", logger ?? null);
  return {
    keepMessages: parseFlag("recovery: keepMessages", options.keepMessages),
    recover({ transport, method, requestId, caller }, error) {
      const subject = caller?.identity.subject;
      log.error({ transport, method, requestId, subject, ...failureFields(error) }, "handler failed");
    },
  };
}
