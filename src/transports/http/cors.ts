import { REQUEST_ID_HEADER } from "../../model/call.js";
import { HANDLED_HEADER, REASON_HEADER } from "../../model/wire.js";
import { parseOriginPatterns } from "../../options/origins.js";
import {
  checkOptions,
  type Duration,
  parseDuration,
  parseFieldName,
  parseFlag,
  parseTexts,
} from "../../options/parse.js";
import type { Middleware } from "./middleware.js";
import { pinHeader } from "./pinned-header.js";

/** Options of `cors`. */
export interface CorsOptions {
  /** The origins whose pages may call, such as `"https://app.example.com"` or `"https://*.preview.example.com"`, or `"*"` for all. */
  readonly origins: readonly string[] | "*";
  /** Lets those pages send cookies. For writes, the gate's `trustedOrigins` must list them too. */
  readonly credentials?: boolean;
  /** Request headers to allow besides `Authorization`, the request id and those of Connect and gRPC-Web. */
  readonly headers?: readonly string[];
  /** Response headers to expose besides those of a refusal, the request id and those of Connect and gRPC-Web. */
  readonly exposedHeaders?: readonly string[];
  /** How long a browser may keep the answer to a preflight. Default `"2h"`. */
  readonly maxAge?: Duration;
}

const METHODS = "GET, HEAD, POST, PUT, PATCH, DELETE";

// Connect publishes such lists, but it is an optional dependency, and they lack `authorization`.
const REQUEST_HEADERS = [
  "authorization",
  "content-type",
  "content-encoding",
  "connect-protocol-version",
  "connect-timeout-ms",
  "connect-content-encoding",
  "connect-accept-encoding",
  "grpc-timeout",
  "grpc-message-type",
  "x-grpc-web",
  "x-user-agent",
  REQUEST_ID_HEADER,
];

const RESPONSE_HEADERS = [
  REASON_HEADER,
  HANDLED_HEADER,
  REQUEST_ID_HEADER,
  "www-authenticate",
  "retry-after",
  "content-encoding",
  "connect-content-encoding",
  "grpc-status",
  "grpc-message",
  "grpc-status-details-bin",
];

/**
 * Lets pages of the listed origins call Connect, gRPC-Web and plain routes. Put it in front of the gate: it answers
 * preflights, which carry no credential, and its headers must be on refusals too.
 */
export function cors(options: CorsOptions): Middleware {
  checkOptions("cors", options, ["origins", "credentials", "headers", "exposedHeaders", "maxAge"]);
  const credentials = parseFlag("cors: credentials", options.credentials);
  const listed = options.origins === "*" ? ["*"] : parseTexts("cors: origins", options.origins);
  if (options.origins === undefined) throw new TypeError("cors: origins is required");
  if (credentials && listed.includes("*")) {
    throw new TypeError('cors: origins cannot be "*" with credentials, or any site could read what its visitor can');
  }
  const origins = listed.join() === "*" ? undefined : parseOriginPatterns("cors: origins", listed);
  const allowed = headerList("cors: headers", REQUEST_HEADERS, options.headers);
  const exposed = headerList("cors: exposedHeaders", RESPONSE_HEADERS, options.exposedHeaders);
  const maxAge = Math.floor(parseDuration("cors: maxAge", options.maxAge ?? "2h", { min: 0 }) / 1000);

  return (request, response, next) => {
    const { origin, "access-control-request-method": intended } = request.headers;
    // Also without an `Origin`, or a cache would hand that answer, which has no CORS headers, to a page.
    if (origins) pinHeader(response, "vary", withOrigin);
    const granted = !origins ? "*" : origin !== undefined && origins.has(origin) ? origin : undefined;
    if (granted) response.setHeader("access-control-allow-origin", granted);
    if (granted && credentials) response.setHeader("access-control-allow-credentials", "true");
    if (request.method !== "OPTIONS" || origin === undefined || intended === undefined) {
      if (granted) response.setHeader("access-control-expose-headers", exposed);
      return next();
    }
    if (granted) {
      response.setHeader("access-control-allow-methods", METHODS);
      response.setHeader("access-control-allow-headers", allowed);
      response.setHeader("access-control-max-age", maxAge);
    }
    response.statusCode = granted ? 204 : 403;
    response.end();
  };
}

function headerList(name: string, standard: string[], extra: readonly string[] | undefined): string {
  const names = parseTexts(name, extra).map((header) => parseFieldName(`each of ${name}`, header).toLowerCase());
  // With credentials, browsers take it for the name of a header.
  if (names.includes("*")) throw new TypeError(`${name} must name each header, and cannot hold "*"`);
  return [...new Set([...standard, ...names])].join(", ");
}

function withOrigin(vary: string): string {
  const fields = vary.split(",").flatMap((field) => field.trim() || []);
  return fields.some((field) => /^(origin|\*)$/i.test(field)) ? vary : [...fields, "Origin"].join(", ");
}
