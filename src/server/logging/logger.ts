import { type DestinationStream, destination as openDestination, pino } from "pino";
import { prettyFactory } from "pino-pretty";
import type { Logger } from "../../model/logger.js";
import { checkOptions, isRecord, parseFunction, parseText, parseTexts } from "../../options/parse.js";
import { batching } from "./batch.js";
import { contextFields, hasContextFields } from "./context.js";
import { copyIfClean, redactFields, redactText } from "./redact.js";

type Fields = Readonly<Record<string, unknown>>;

/** Options of `createLogger`. */
export interface LoggerOptions {
  /** The least level that is written. Default `"info"`. */
  readonly level?: "debug" | "info" | "warn" | "error" | "silent";
  /** Default `"json"`. Either way an entry is one line. */
  readonly format?: "json" | "text";
  /** Added to every line. */
  readonly fields?: Fields;
  /** A file to append to, or anything with `write`, such as `process.stderr`. Default: standard output. */
  readonly destination?: string | { write(line: string): unknown };
  /** Further names of fields that hold secrets, in any letter case. */
  readonly redact?: readonly string[];
}

/** A `Logger` that adds the request id and the subject, and leaves credentials out. */
export interface ServerLogger extends Logger {
  /** A logger that adds these fields too. */
  child(fields: Fields): ServerLogger;
}

/** pino writes the first three itself, and looks each name up in objects that have the others by inheritance. */
const isReserved = (name: string) => name === "level" || name === "time" || name === "msg" || name in Object.prototype;

/** Lays each set of fields over the one before, under names that pino leaves alone. */
function merge(...sets: Fields[]): Fields {
  const line: Record<string, unknown> = {};
  for (const fields of sets) {
    for (const name of Object.keys(fields)) {
      if (fields[name] !== undefined) line[isReserved(name) ? `_${name}` : name] = fields[name];
    }
  }
  return line;
}

/** The time as pino takes it. Formatting a date is slow, so the lines of one millisecond share the text. */
function isoTime(): () => string {
  let formattedAt: number | undefined;
  let text = "";
  return () => {
    const now = Date.now();
    if (now !== formattedAt) text = `,"time":"${new Date(now).toISOString()}"`;
    formattedAt = now;
    return text;
  };
}

function parseChoice<T>(name: string, value: T, choices: readonly T[]): T {
  if (!choices.includes(value)) throw new TypeError(`${name} must be one of ${choices.join(", ")}`);
  return value;
}

function parseFields(name: string, fields: Fields = {}): Fields {
  if (!isRecord(fields)) throw new TypeError(`${name} must be an object`);
  return fields;
}

/** Files are written synchronously, so that a process which exits has lost no line. */
function parseDestination(destination: LoggerOptions["destination"]): DestinationStream {
  if (destination === undefined) return batching(openDestination({ dest: 1, sync: true }));
  if (typeof destination === "string") {
    return batching(openDestination({ dest: parseText("createLogger: destination", destination), sync: true }));
  }
  parseFunction("createLogger: destination.write", destination?.write);
  return destination;
}

/** Control characters are escaped, so that a user's text can neither forge a line nor drive a terminal. */
function asText(destination: DestinationStream): DestinationStream {
  const pretty = prettyFactory({ colorize: false, singleLine: true, errorLikeObjectKeys: [], translateTime: false });
  const visible = (character: string) => `\\u${character.charCodeAt(0).toString(16).padStart(4, "0")}`;
  const oneLine = (text: string) => text.trimEnd().replace(/[\p{Cc}\u2028\u2029]/gu, visible);
  return { write: (line) => destination.write(`${oneLine(pretty(line))}\n`) };
}

/** Creates a logger on pino. */
export function createLogger(options: LoggerOptions = {}): ServerLogger {
  checkOptions("createLogger", options, ["level", "format", "fields", "destination", "redact"]);
  const level = parseChoice("createLogger: level", options.level ?? "info", [
    "debug",
    "info",
    "warn",
    "error",
    "silent",
  ]);
  const format = parseChoice("createLogger: format", options.format ?? "json", ["json", "text"]);
  const names = new Set(parseTexts("createLogger: redact", options.redact).map((name) => name.toLowerCase()));
  const fields = parseFields("createLogger: fields", options.fields);
  const destination = parseDestination(options.destination);
  const output = pino(
    {
      level,
      base: null,
      timestamp: isoTime(),
      formatters: { level: (label) => ({ level: label }) },
      // Errors are plain data by the time that pino sees them.
      serializers: { err: (error) => error },
    },
    format === "text" ? asText(destination) : destination,
  );

  function loggerWith(bound: Fields): ServerLogger {
    const isBare = Object.keys(bound).length === 0;
    function lineOf(own: Fields): Fields {
      const clean = copyIfClean(own, names);
      if (clean && hasContextFields(clean)) return isBare ? clean : merge(bound, clean);
      return merge(bound, redactFields(contextFields(), names), clean ?? redactFields(own, names));
    }
    const writer = (at: keyof Logger) => (own: Fields, message: string) => {
      if (output.isLevelEnabled(at)) output[at](lineOf(own), redactText(String(message)));
    };
    return {
      debug: writer("debug"),
      info: writer("info"),
      warn: writer("warn"),
      error: writer("error"),
      child: (more) => loggerWith({ ...bound, ...redactFields(parseFields("child: fields", more), names) }),
    };
  }
  return loggerWith(redactFields(fields, names));
}
