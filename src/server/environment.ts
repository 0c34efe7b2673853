import { readFileSync } from "node:fs";
import { isRecord, parseCount, parseTimeout } from "../options/parse.js";
import { parseDelay, parsePort, type ServeOptions } from "./options.js";
import type { TlsOptions } from "./ports/tls.js";
import type { WorkerPoolOptions } from "./worker-pool.js";

type Reader = (name: string, text: string) => unknown;

const digits = (text: string) => (/^\d+$/.test(text) ? Number(text) : Number.NaN);
const text: Reader = (_name, value) => value;
const port: Reader = (name, value) => parsePort(name, digits(value));
const count: Reader = (name, value) => parseCount(name, digits(value));
const checked =
  (parse: Reader): Reader =>
  (name, value) => {
    parse(name, value);
    return value;
  };
const timeout = checked(parseTimeout);
const delay = checked(parseDelay);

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
type Table<Option extends string> = Record<Option, [variable: string, read: Reader]>;

const SERVER: Table<ServerSetting> = {
  host: ["SERVER_HOST", text],
  httpPort: ["SERVER_PORT", port],
  grpcPort: ["SERVER_GRPC_PORT", (name, value) => value !== "false" && port(name, value)],
  maxMessageBytes: ["SERVER_MAX_MESSAGE_BYTES", count],
  maxHeaderBytes: ["SERVER_MAX_HEADER_BYTES", count],
  maxStreams: ["SERVER_MAX_STREAMS", count],
  headerTimeout: ["SERVER_HEADER_TIMEOUT", timeout],
  readTimeout: ["SERVER_READ_TIMEOUT", timeout],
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
  queueSize: ["WORKER_QUEUE_SIZE", (name, value) => parseCount(name, digits(value), 0)],
  taskTimeout: ["WORKER_TASK_TIMEOUT", timeout],
  drainTimeout: ["WORKER_DRAIN_TIMEOUT", timeout],
};

/** Options to spread into `serve` and `createWorkerPool`. Only those that were set are there. */
export interface EnvSettings {
  readonly server: Pick<ServeOptions, ServerSetting | "tls">;
  readonly worker: Omit<WorkerPoolOptions, "name" | "logger">;
}

/** Reads `SERVER_*` and `WORKER_*` settings. An empty variable is unset. One `TypeError` names every bad one. */
export function settingsFromEnv(env: Readonly<Record<string, string | undefined>>): EnvSettings {
  if (!isRecord(env)) throw new TypeError("settingsFromEnv: env must be an object, such as process.env");
  const problems: string[] = [];
  const textOf = (variable: string) => String(env[variable] ?? "").trim();
  const read = (table: Table<string>) => {
    const options: Record<string, unknown> = {};
    for (const [option, [variable, parse]] of Object.entries(table)) {
      try {
        if (textOf(variable) !== "") options[option] = parse(variable, textOf(variable));
      } catch (error) {
        problems.push((error as Error).message);
      }
    }
    return options;
  };
  const [server, tls, worker] = [read(SERVER), read(TLS), read(WORKER)];
  // Other programs set variables with the wider prefixes. A misspelt one here would serve without TLS, or without a check.
  const tlsNames = Object.keys(env).filter((name) => name.startsWith("SERVER_TLS_") && textOf(name) !== "");
  const known = Object.values(TLS).map(([variable]) => variable);
  problems.push(...tlsNames.filter((name) => !known.includes(name)).map((name) => `${name} is not a setting`));
  const missing = [TLS.cert[0], TLS.key[0]].filter((name) => tlsNames.length > 0 && !tlsNames.includes(name));
  problems.push(...missing.map((name) => `${name} is needed for TLS`));
  if (problems.length > 0) throw new TypeError(`settings are wrong:\n  ${problems.join("\n  ")}`);
  return { server: tlsNames.length > 0 ? { ...server, tls: tls as unknown as TlsOptions } : server, worker };
}
