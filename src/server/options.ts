import type { TlsOptions as NodeTlsOptions } from "node:tls";
import { coreOf, type Gate } from "../gate/gate.js";
import { type Logger, parseLogger } from "../model/logger.js";
import {
  checkOptions,
  type Duration,
  parseCount,
  parseDuration,
  parseFlag,
  parseFunction,
  parseOptionalTimeout,
  parseText,
  parseTimeout,
} from "../options/parse.js";
import type { RuleInit } from "../policy/rule.js";
import type { Middleware } from "../transports/http/middleware.js";
import type { Routes } from "../transports/router.js";
import { type Component, parseComponents } from "./components.js";
import type { HealthOptions } from "./health/health.js";
import type { HttpRoutes } from "./http/route.js";
import { DEFAULT_MAX_MESSAGE_BYTES, type HttpRouterOptions } from "./http/router.js";
import type { Layer } from "./layers/exchange.js";
import { parseLayers } from "./layers/stack.js";
import { recovery, requestIds, requestLog } from "./layers/standard.js";
import { createLogger } from "./logging/logger.js";
import type { Limits } from "./ports/port.js";
import { parseTls, type TlsOptions } from "./ports/tls.js";

/** Options of `serve`. */
export interface ServeOptions extends HttpRouterOptions {
  /** The server closes it when it stops, or fails to start. */
  readonly gate: Gate;
  /** RPC routes for both ports, without `protect`. */
  readonly routes?: Routes;
  /** Routes for the HTTP port. */
  readonly http?: HttpRoutes;
  /** Runs on the HTTP port after the layers and before the gate, so whatever it answers is public. */
  readonly middleware?: readonly Middleware[];
  /** Default `[requestIds(), requestLog(logger), recovery(logger)]`. One of them must recover. */
  readonly layers?: readonly Layer[];
  readonly components?: readonly Component[];
  /** `false` serves neither `GET /health` nor `grpc.health.v1`. Each is public unless the gate has a rule for it. */
  readonly health?: Pick<HealthOptions, "checks" | "timeout" | "cacheFor"> | false;
  /** Who may use gRPC server reflection, which shows every rule in the proto files. Default: it is not served. */
  readonly reflection?: RuleInit | false;
  /** Default `createLogger()`. */
  readonly logger?: Logger;
  /** Default `"127.0.0.1"`. */
  readonly host?: string;
  /** For Connect, gRPC-Web, gRPC and plain HTTP. Default 8080; 0 picks a free one. */
  readonly httpPort?: number;
  /** For grpc-js. Default 50051; 0 picks a free one, and `false` opens none. */
  readonly grpcPort?: number | false;
  readonly tls?: TlsOptions;
  /** The largest request message or JSON body. Default 4 MiB. */
  readonly maxMessageBytes?: number;
  /** A request's headers together. Default: the gate's `maxTokenBytes` and 16 KiB more. */
  readonly maxHeaderBytes?: number;
  /** Calls in flight on one HTTP/2 connection. Default 1,000. */
  readonly maxStreams?: number;
  /** For a handshake, for a connection's first bytes, and for HTTP/1.1 headers. Default `"10s"`. */
  readonly headerTimeout?: Duration;
  /** For a request to arrive in full, unless it is a stream of messages. Default `"30s"`. */
  readonly readTimeout?: Duration;
  /** From a request's headers to the end of its answer, unless it is a stream. Default `"0s"`, for no limit. */
  readonly writeTimeout?: Duration;
  /** How long a connection with no call on it is kept. Default `"2m"`. */
  readonly idleTimeout?: Duration;
  /** How long it goes on serving once unready, for a load balancer to notice. Default `"0s"`. */
  readonly shutdownDelay?: Duration;
  /** How long calls in flight have to finish. Default `"10s"`. */
  readonly drainTimeout?: Duration;
  /** For the gate to close, and for each component to stop. Default `"45s"`. */
  readonly stopTimeout?: Duration;
  /** Whether SIGTERM and SIGINT stop the server and exit the process. Default `true`. */
  readonly signals?: boolean;
}

/** The options, checked. Times are in milliseconds. */
export interface ServeSettings extends Limits {
  readonly logger: Logger;
  readonly layers: readonly Layer[];
  readonly middleware: readonly Middleware[];
  readonly components: readonly Component[];
  readonly host: string;
  readonly httpPort: number;
  readonly grpcPort: number | undefined;
  readonly tls: NodeTlsOptions | undefined;
  readonly shutdownDelay: number;
  readonly drainTimeout: number;
  readonly stopTimeout: number;
  readonly signals: boolean;
}

const OPTIONS: (keyof ServeOptions)[] = [
  "gate",
  "routes",
  "http",
  "middleware",
  "layers",
  "components",
  "health",
  "reflection",
  "logger",
  "statuses",
  "translate",
  "host",
  "httpPort",
  "grpcPort",
  "tls",
  "maxMessageBytes",
  "maxHeaderBytes",
  "maxStreams",
  "headerTimeout",
  "readTimeout",
  "writeTimeout",
  "idleTimeout",
  "shutdownDelay",
  "drainTimeout",
  "stopTimeout",
  "signals",
];

export function parsePort(name: string, value: unknown): number {
  if (!Number.isInteger(value) || (value as number) < 0 || (value as number) > 65_535) {
    throw new TypeError(`${name} must be a port from 0 to 65535`);
  }
  return value as number;
}

export function parseDelay(name: string, value: unknown): number {
  return parseDuration(name, value, { min: 0, max: 3_600_000 });
}

export function parseServeSettings(options: ServeOptions): ServeSettings {
  checkOptions("serve", options, OPTIONS);
  const { maxTokenBytes } = coreOf(options.gate).settings;
  const { middleware = [], grpcPort = 50_051 } = options;
  if (!Array.isArray(middleware)) throw new TypeError("middleware must be a list");
  const logger = options.logger === undefined ? createLogger() : parseLogger("logger", options.logger);
  const layers = parseLayers("layers", options.layers ?? [requestIds(), requestLog(logger), recovery(logger)]);
  if (!layers.some((layer) => layer.recover)) {
    throw new TypeError("layers must include recovery(), or a handler's throw would end the process");
  }
  return {
    logger,
    layers,
    middleware: middleware.map((one, index) => parseFunction(`middleware[${index}]`, one)),
    components: parseComponents(options.components),
    host: parseText("host", options.host ?? "127.0.0.1"),
    httpPort: parsePort("httpPort", options.httpPort ?? 8080),
    grpcPort: grpcPort === false ? undefined : parsePort("grpcPort", grpcPort),
    tls: options.tls === undefined ? undefined : parseTls(options.tls),
    maxMessageBytes: parseCount("maxMessageBytes", options.maxMessageBytes ?? DEFAULT_MAX_MESSAGE_BYTES),
    // With less, a token that the gate would take, or refuse with a reason, could not reach it.
    maxHeaderBytes: parseCount(
      "maxHeaderBytes",
      options.maxHeaderBytes ?? maxTokenBytes + 16_384,
      maxTokenBytes + 1024,
    ),
    maxStreams: parseCount("maxStreams", options.maxStreams ?? 1000),
    headerTimeout: parseTimeout("headerTimeout", options.headerTimeout ?? "10s"),
    readTimeout: parseTimeout("readTimeout", options.readTimeout ?? "30s"),
    writeTimeout: parseOptionalTimeout("writeTimeout", options.writeTimeout ?? "0s"),
    idleTimeout: parseTimeout("idleTimeout", options.idleTimeout ?? "2m"),
    shutdownDelay: parseDelay("shutdownDelay", options.shutdownDelay ?? "0s"),
    drainTimeout: parseDelay("drainTimeout", options.drainTimeout ?? "10s"),
    stopTimeout: parseTimeout("stopTimeout", options.stopTimeout ?? "45s"),
    signals: parseFlag("signals", options.signals, true),
  };
}
