import { readFileSync } from "node:fs";
import { type Logger, parseLogger } from "../model/logger.js";
import {
  checkOptions,
  isRecord,
  parseCount,
  parseDuration,
  parseOptionalTimeout,
  parseTimeout,
} from "../options/parse.js";
import { parseDelay, parsePort, type ServeOptions } from "./options.js";
import type { TlsOptions } from "./ports/tls.js";
import { similarNames } from "./similar-names.js";
import type { WorkerPoolOptions } from "./worker-pool.js";

type Reader = (name: string, text: string) => unknown;

const digits = (text: string) => (/^\d+$/.test(text) ? Number(text) : Number.NaN);
const text: Reader = (_name, value) => value;
const port: Reader = (name, value) => parsePort(name, digits(value));
const count: Reader = (name, value) => parseCount(name, digits(value));
/** Go writes a duration as a sum, such as `1m30s`, and zero without a unit. */
const duration =
  (parse: Reader): Reader =>
  (name, value) => {
    const parts = value.match(/[\d.]+(ms|s|m|h)/g) ?? [];
    const isSum = parts.length > 1 && parts.join("") === value;
    const sum = () => parts.reduce((ms, part) => ms + parseDuration(name, part, { min: 0 }), 0);
    const plain = isSum ? `${sum()}ms` : value === "0" ? "0s" : value;
    parse(name, plain);
    return plain;
  };
const timeout = duration(parseTimeout);
const optionalTimeout = duration(parseOptionalTimeout);
const delay = duration(parseDelay);

const flag: Reader = (name, value) => {
  if (value !== "true" && value !== "false") throw new TypeError(`${name} must be true or false`);
  return value === "true";
};

/** The error leaves the value out, since a key gets pasted here in place of its path. */
const file: Reader = (name, path) => {
  try {
    return readFileSync(path);
  } catch (error) {
    throw new TypeError(`${name} must be the path of a readable file (${(error as NodeJS.ErrnoException).code})`);
  }
};

type ServerSetting = Extract<
  keyof ServeOptions,
  "host" | "shutdownDelay" | `${string}${"Port" | "Bytes" | "Streams" | "Timeout"}`
>;
type Table<Option extends string> = Record<Option, [variable: string, read: Reader, alias?: string]>;

const SERVER: Table<ServerSetting> = {
  host: ["SERVER_HOST", text],
  httpPort: ["SERVER_PORT", port],
  grpcPort: ["SERVER_GRPC_PORT", (name, value) => value !== "false" && port(name, value)],
  maxMessageBytes: ["SERVER_MAX_MESSAGE_BYTES", count],
  maxHeaderBytes: ["SERVER_MAX_HEADER_BYTES", count],
  maxStreams: ["SERVER_MAX_STREAMS", count],
  headerTimeout: ["SERVER_HEADER_TIMEOUT", timeout],
  readTimeout: ["SERVER_READ_TIMEOUT", timeout],
  writeTimeout: ["SERVER_WRITE_TIMEOUT", optionalTimeout],
  idleTimeout: ["SERVER_IDLE_TIMEOUT", timeout],
  shutdownDelay: ["SERVER_SHUTDOWN_DELAY", delay],
  drainTimeout: ["SERVER_DRAIN_TIMEOUT", delay],
  stopTimeout: ["SERVER_STOP_TIMEOUT", timeout],
};

const TLS: Table<Exclude<keyof TlsOptions, "passphrase">> = {
  cert: ["SERVER_TLS_CERT_FILE", file],
  key: ["SERVER_TLS_KEY_FILE", file],
  clientCa: ["SERVER_TLS_CLIENT_CA_FILE", file],
  requireClientCertificate: ["SERVER_TLS_REQUIRE_CLIENT_CERTIFICATE", flag],
};

const WORKER: Table<keyof EnvSettings["worker"]> = {
  size: ["WORKER_POOL_SIZE", count],
  queueSize: ["WORKER_QUEUE_SIZE", (name, value) => parseCount(name, digits(value), 0), "WORKER_BUFFER_SIZE"],
  taskTimeout: ["WORKER_TASK_TIMEOUT", optionalTimeout],
  drainTimeout: ["WORKER_DRAIN_TIMEOUT", timeout, "WORKER_SHUTDOWN_TIMEOUT"],
};

/** Options to spread into `serve` and `createWorkerPool`. Only those that were set are there. */
export interface EnvSettings {
  readonly server: Pick<ServeOptions, ServerSetting | "tls">;
  readonly worker: Omit<WorkerPoolOptions, "name" | "logger">;
}

const KNOWN = [SERVER, TLS, WORKER].flatMap((table: Table<string>) =>
  Object.values(table).flatMap(([variable, , alias]) => (alias ? [variable, alias] : [variable])),
);

/** Other programs set variables with our prefixes, so only one that is close to ours is taken for a mistake. */
function warnOfUnknown(names: readonly string[], logger: Logger): void {
  for (const variable of names) {
    // Kubernetes sets the latter for a service named "server" or "worker".
    if (KNOWN.includes(variable) || /^[A-Z]+_SERVICE_(HOST|PORT)/.test(variable)) continue;
    const similar = similarNames(variable, KNOWN);
    if (similar.length > 0) logger.warn({ variable }, `ignoring ${variable}: did you mean ${similar.join(" or ")}?`);
  }
}

/**
 * Reads `SERVER_*` and `WORKER_*` settings. An empty variable is unset. One `TypeError` names every bad one. A name that
 * looks misspelt gets a warning, by default on standard error.
 */
export function settingsFromEnv(
  env: Readonly<Record<string, string | undefined>>,
  options: { readonly logger?: Logger } = {},
): EnvSettings {
  if (!isRecord(env)) throw new TypeError("settingsFromEnv: env must be an object, such as process.env");
  checkOptions("settingsFromEnv", options, ["logger"]);
  const logger = parseLogger("settingsFromEnv: logger", options.logger);
  const problems: string[] = [];
  const textOf = (variable: string) => String(env[variable] ?? "").trim();
  const read = (table: Table<string>) => {
    const settings: Record<string, unknown> = {};
    for (const [option, [variable, parse, alias = variable]] of Object.entries(table)) {
      const [name, other] = [variable, alias].filter((one) => textOf(one) !== "");
      if (name && other && textOf(name) !== textOf(other))
        problems.push(`${name} and ${other} are one setting; set only one`);
      try {
        if (name) settings[option] = parse(name, textOf(name));
      } catch (error) {
        problems.push((error as Error).message);
      }
    }
    return settings;
  };
  const [server, tls, worker] = [read(SERVER), read(TLS), read(WORKER)];
  // Other programs set variables with the wider prefixes. A misspelt one here would serve without TLS, or without a check.
  const tlsNames = Object.keys(env).filter((name) => name.startsWith("SERVER_TLS_") && textOf(name) !== "");
  const known = Object.values(TLS).map(([variable]) => variable);
  problems.push(...tlsNames.filter((name) => !known.includes(name)).map((name) => `${name} is not a setting`));
  const missing = [TLS.cert[0], TLS.key[0]].filter((name) => tlsNames.length > 0 && !tlsNames.includes(name));
  problems.push(...missing.map((name) => `${name} is needed for TLS`));
  if (problems.length > 0) throw new TypeError(`settings are wrong:\n  ${problems.join("\n  ")}`);
  warnOfUnknown(
    Object.keys(env).filter((name) => textOf(name) !== ""),
    logger,
  );
  return { server: tlsNames.length > 0 ? { ...server, tls: tls as unknown as TlsOptions } : server, worker };
}
