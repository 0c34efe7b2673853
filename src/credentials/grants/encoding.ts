// Bytes, times and JSON as Go writes and reads them. Node's own decoders forgive more, and its writers differ.
import { isRecord } from "../../options/parse.js";

/** A moment, to the nanosecond. */
export interface Instant {
  /** Whole seconds since the Unix epoch. */
  readonly seconds: number;
  readonly nanos: number;
}

/** Decodes padded standard base64, in its one canonical spelling. */
export function decodeBase64(value: unknown): Buffer | undefined {
  if (typeof value !== "string") return undefined;
  const bytes = Buffer.from(value, "base64");
  return bytes.toString("base64") === value ? bytes : undefined;
}

const RFC_3339 = /^(\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d)(?:\.(\d{1,9})\d*)?(Z|[+-](?:[01]\d|2[0-3]):[0-5]\d)$/;

/** Reads an RFC 3339 time that falls, in UTC, in a year of four digits. */
export function parseTime(value: unknown): Instant | undefined {
  const [, local, fraction = "", zone] = (typeof value === "string" && RFC_3339.exec(value)) || [];
  // `Date` turns 30 February into a day of March, so the reading must survive a round trip.
  if (!local || new Date(`${local}Z`).toJSON()?.slice(0, 19) !== local) return undefined;
  const date = new Date(local + zone);
  if (!/^\d{4}-/.test(date.toISOString())) return undefined;
  return { seconds: date.getTime() / 1000, nanos: Number(fraction.padEnd(9, "0")) };
}

/** Writes a time in UTC, with no trailing zeros in its fraction. */
export function formatTime({ seconds, nanos }: Instant): string {
  const fraction = `.${String(nanos).padStart(9, "0")}`.replace(/\.?0*$/, "");
  return `${new Date(seconds * 1000).toISOString().slice(0, 19)}${fraction}Z`;
}

/** Writes JSON with the five characters escaped that Go keeps out of HTML. */
export function formatJson(value: object): string {
  const escaped = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  return JSON.stringify(value).replace(/[<>&\u2028\u2029]/g, escaped);
}

/** Parses a JSON object. The parser's own errors are dropped, since they quote the text. */
export function parseObject(text: string): Record<string, unknown> | undefined {
  try {
    const value = JSON.parse(text);
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}

/** The text of a member's value, exactly as written, in an object that `parseObject` took. The last repeat counts. */
export function rawMember(json: string, name: string): string | undefined {
  let found: string | undefined;
  let depth = 0;
  let nameStart = 0;
  let colon: number | undefined;
  for (let at = 0; at < json.length; at++) {
    const character = json[at];
    if (character === '"') {
      for (at++; at < json.length && json[at] !== '"'; at++) if (json[at] === "\\") at++;
    } else if (depth === 1 && character === ":") {
      colon = at;
    } else if (depth === 1 && (character === "," || character === "}")) {
      if (colon && JSON.parse(json.slice(nameStart, colon)) === name) found = json.slice(colon + 1, at).trim();
      nameStart = at + 1;
    } else if (character === "{" || character === "[") {
      if (depth++ === 0) nameStart = at + 1;
    } else if (character === "}" || character === "]") {
      depth--;
    }
  }
  return found;
}
