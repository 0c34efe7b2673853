import { KeyObject } from "node:crypto";

const REDACTED = "[redacted]";
const MAX_DEPTH = 16;
const MAX_VALUES = 2000;
const MAX_TEXT = 16 * 1024;

const SECRET_WORDS =
  "authorization|cookie|password|passwd|passphrase|secret|token|credential|jwt|grant|assertion|" +
  "(?:api|private|secret|signing|access)[_-]?key";
const SECRET_NAME = new RegExp(`(?:${SECRET_WORDS})s?(?:-bin)?$`, "i");

/** Credentials as they turn up inside messages, stacks and URLs. The first group of each is kept. */
const SECRET_TEXTS = [
  /()-----BEGIN [A-Z ]{0,20}PRIVATE KEY-----[\s\S]*?(?:-----END [A-Z ]{0,20}PRIVATE KEY-----|$)/g,
  /()eyJ[\w-]{8,}[\w.-]*/g,
  // An API key keeps its prefix and its id.
  /(_v1_[0-9a-f]{32}_)[0-9a-f]+/g,
  /\b((?:Bearer|Basic) +)(?![a-z]{1,12}\b(?![.~+/=-]\S))[\w.~+/=-]+/g,
  /\b((?:bearer|BEARER) +)[\w.~+/=-]{16,}/g,
  /(:\/\/)[^\s/]*(?=@)/g,
  // Any parameter may be the one that a gate reads a credential from.
  /([?&][^\s=&?#"]{1,128}=)[^\s&#"]+/g,
  /\b((?:cookie|authorization|api-key): *)[^\r\n]+/gi,
  new RegExp(`((?:${SECRET_WORDS})(?:=|["'] ?: ?(?=["'])))(?:"(?:\\\\.|[^"\\\\])*"?|'[^']*'?|[^\\s&;,]+)`, "gi"),
];

/**
 * Most text holds none of them, and one search is cheaper than a replacement for each. The schemes are named again,
 * since ignoring case would widen their exception for a plain word.
 */
const ANY_SECRET_TEXT = new RegExp([...SECRET_TEXTS.map(({ source }) => source), "Bearer |Basic "].join("|"), "i");

/** Each of them has one of these, and most ids and names have none. */
const ANY_MARK = /[ =:]|eyJ|_v1_/;

/** Takes what looks like a credential out of text. */
export function redactText(text: string): string {
  const kept = text.length > MAX_TEXT ? `${text.slice(0, MAX_TEXT)}…` : text;
  if (!ANY_MARK.test(kept) || !ANY_SECRET_TEXT.test(kept)) return kept;
  return SECRET_TEXTS.reduce((result, pattern) => result.replace(pattern, `$1${REDACTED}`), kept);
}

/** The request log's field names, which no pattern matches. Their values may be a client's, and are searched. */
const OWN_NAMES: ReadonlySet<unknown> = new Set([
  "transport",
  "method",
  "requestId",
  "subject",
  "status",
  "reason",
  "latencyMs",
]);

function isSecretName(name: unknown, names: ReadonlySet<string>): boolean {
  if (typeof name !== "string" || name.length >= 256) return false;
  return (!OWN_NAMES.has(name) && SECRET_NAME.test(name)) || (names.size > 0 && names.has(name.toLowerCase()));
}

/** Only these parts of an error are read: drivers and HTTP clients hang commands and requests on the others. */
function partsOf(error: Error): object {
  const { name, message, stack, cause, code, reason, context, errors } = error as Error & Record<string, unknown>;
  return { type: name, message, code, reason, context, stack, cause, errors };
}

/** The short way for a request's line: `undefined` unless each field is one of its own, and holds nothing to redact. */
export function copyIfClean(fields: object, names: ReadonlySet<string>): Record<string, unknown> | undefined {
  try {
    if (Object.getPrototypeOf(fields) !== Object.prototype) return undefined;
    const copy: Record<string, unknown> = { ...fields };
    for (const name in copy) {
      const value = copy[name];
      if (!OWN_NAMES.has(name) || isSecretName(name, names)) return undefined;
      const isClean = typeof value === "string" ? redactText(value) === value : typeof (value ?? 0) === "number";
      if (!isClean) return undefined;
    }
    return copy;
  } catch {
    return undefined;
  }
}

/** Copies fields as plain data without credentials. `names` are further secret field names, in lower case. */
export function redactFields(fields: object, names: ReadonlySet<string>): Record<string, unknown> {
  try {
    return redactAnyFields(fields instanceof Error ? { error: fields } : fields, names);
  } catch {
    return { fields: "[unreadable]" };
  }
}

function redactAnyFields(fields: object, names: ReadonlySet<string>): Record<string, unknown> {
  const ancestors: object[] = [];
  let budget = MAX_VALUES;

  function copy(value: unknown): unknown {
    budget--;
    if (typeof value === "string") return redactText(value);
    if (typeof value === "bigint") return String(value);
    if (typeof value === "function" || typeof value === "symbol") return undefined;
    if (typeof value !== "object" || value === null) return value;
    if (ancestors.includes(value)) return "[circular]";
    if (ancestors.length >= MAX_DEPTH || budget < 0) return "[cut]";
    ancestors.push(value);
    try {
      return copyObject(value);
    } catch {
      return "[unreadable]";
    } finally {
      ancestors.pop();
    }
  }

  function copyObject(value: object): unknown {
    if (value instanceof KeyObject || ("kty" in value && ("d" in value || "k" in value))) return REDACTED;
    if (ArrayBuffer.isView(value) || value instanceof ArrayBuffer) return `[${value.byteLength} bytes]`;
    if (value instanceof Error) return copyEntries(Object.entries(partsOf(value)));
    if (value instanceof URLSearchParams) return copy(`?${value}`);
    if (value instanceof Map || value instanceof Headers) return copyEntries([...value]);
    if (Array.isArray(value) || value instanceof Set) {
      const items = [...value];
      // Raw headers are lists in which a value follows its name.
      const copied = items
        .slice(0, Math.max(budget, 0))
        .map((item, index) => (index % 2 === 1 && isSecretName(items[index - 1], names) ? REDACTED : copy(item)));
      return copied.length < items.length ? [...copied, "[cut]"] : copied;
    }
    if ("toJSON" in value && typeof value.toJSON === "function") return copy(value.toJSON());
    return copyEntries(Object.entries(value));
  }

  function copyEntries(entries: [unknown, unknown][]): Record<string, unknown> {
    const copied: Record<string, unknown> = {};
    for (const [name, value] of entries.slice(0, MAX_VALUES)) {
      if (value === undefined) continue;
      const key = OWN_NAMES.has(name) ? (name as string) : redactText(String(name));
      const shown = isSecretName(name, names) ? REDACTED : copy(value);
      // Assigning to this name would set the prototype.
      if (key === "__proto__")
        Object.defineProperty(copied, key, { value: shown, enumerable: true, configurable: true });
      else copied[key] = shown;
    }
    return copied;
  }

  return copyEntries(Object.entries(fields));
}
