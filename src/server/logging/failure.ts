import { describeError } from "../../model/errors.js";
import { isRecord } from "../../options/parse.js";
import { redactFields } from "./redact.js";

const NO_NAMES: ReadonlySet<string> = new Set();

/** What to log of a throw. It is redacted here, since the logger may be one that does no such thing. */
export function failureFields(error: unknown): Record<string, unknown> {
  // grpc-js handlers fail with plain statuses as well as with errors.
  const plain = () =>
    isRecord(error) ? { code: error.code, message: error.details ?? error.message } : { message: describeError(error) };
  return redactFields({ error: error instanceof Error ? error : plain() }, NO_NAMES);
}
