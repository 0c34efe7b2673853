import { type AsyncSlot, createAsyncSlot } from "../../model/async-slot.js";
import { ambient } from "../../model/call.js";
import type { Caller } from "../../model/caller.js";
import { isRecord } from "../../options/parse.js";

/** What is known of the work in progress. It starts before the gate, and does not depend on there being one. */
interface LogContext {
  readonly exchange?: { readonly requestId: string | undefined; readonly caller: Caller | undefined };
  readonly fields?: Readonly<Record<string, unknown>>;
}

export const logContext: AsyncSlot<LogContext> = createAsyncSlot();

/** Runs `work` with fields that every line of a `createLogger` logger carries, across awaits and into pool tasks. */
export function withLogFields<T>(fields: Readonly<Record<string, unknown>>, work: () => T): T {
  if (!isRecord(fields)) throw new TypeError("withLogFields: fields must be an object");
  const outer = logContext.getStore();
  return logContext.run({ ...outer, fields: { ...outer?.fields, ...fields } }, work);
}

/** The id of the request in progress, or of the one that dispatched this task. */
export function currentRequestId(): string | undefined {
  return logContext.getStore()?.exchange?.requestId ?? ambient.getStore()?.requestId;
}

export function contextFields(): Record<string, unknown> {
  const context = logContext.getStore();
  const caller = ambient.getStore()?.caller ?? context?.exchange?.caller;
  const requestId = currentRequestId();
  const known: Record<string, unknown> = {};
  if (requestId) known.requestId = requestId;
  if (caller) known.subject = caller.identity.subject;
  return context?.fields ? { ...known, ...context.fields } : known;
}

/** Whether `fields` has a value for every field of the context. */
export function hasContextFields(fields: Readonly<Record<string, unknown>>): boolean {
  for (const name in contextFields()) if (fields[name] === undefined || !Object.hasOwn(fields, name)) return false;
  return true;
}
