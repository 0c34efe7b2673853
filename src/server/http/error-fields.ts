import { AuthError } from "../../model/errors.js";
import { isRecord } from "../../options/parse.js";

// Not a property, which an error of some library could have by chance.
const marked = new WeakMap<object, Readonly<Record<string, unknown>>>();

function copyAsJson(fields: unknown): unknown {
  try {
    return JSON.parse(JSON.stringify(fields));
  } catch {
    return undefined;
  }
}

/** Returns the error, with fields that a JSON route sends beside its `code` and `message`, whatever its status. */
export function withErrorFields<E extends Error>(error: E, fields: object): E {
  if (!(error instanceof Error) || error instanceof AuthError) {
    throw new TypeError("withErrorFields: error must be an Error, and no AuthError, whose answer is fixed");
  }
  const copy = copyAsJson(fields);
  if (!isRecord(copy)) throw new TypeError("withErrorFields: fields must be an object that JSON can hold");
  if ("code" in copy || "message" in copy) throw new TypeError("withErrorFields: code and message are the error's own");
  marked.set(error, { ...marked.get(error), ...copy });
  return error;
}

export function errorFieldsOf(error: unknown): object | undefined {
  return marked.get(error as object);
}
