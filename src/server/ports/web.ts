import { createServer } from "node:http";
import { createServer as createHttp2Server, type ServerHttp2Session } from "node:http2";
import type { Middleware } from "../../transports/http/middleware.js";
import { onLostInQueue } from "../../transports/http/pipelined.js";
import { streamsInput } from "../../transports/method-kind.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import type { Routes } from "../../transports/router.js";
import { isCommitted, pathOfRequest, sendErrorBody, withoutQuery } from "../http/respond.js";
import { recoverRequest, runRecovering } from "../layers/on-http.js";
import { wrapMethods } from "../layers/on-routes.js";
import type { Stack } from "../layers/stack.js";
import { listenOnce } from "../listen-once.js";
import type { InFlightList } from "./in-flight.js";
import { LINGER, type Limits, type Protocols } from "./port.js";
import { answerUnknownRpc, isRpc } from "./unknown-rpc.js";
import { interruptible, WebRequest } from "./web-request.js";
import { answerRpc, rpcHandlers } from "./web-rpc.js";

/** What the HTTP port serves, in the order that a request meets it. */
export interface Site {
  readonly stack: Stack;
  readonly middleware: readonly Middleware[];
  /** Guarded already. */
  readonly routes: Routes;
  readonly router: Middleware;
  /** Whether `router` has a handler for a request. */
  hasRoute(request: NodeRequest): boolean;
}

/** In megabytes. Node's 10 would refuse new streams while three full-size answers wait for a slow client. */
const MAX_SESSION_MEMORY = 64;

function hasArrived(request: NodeRequest): boolean {
  return "stream" in request ? request.stream.destroyed || request.stream.state.remoteClose === 1 : request.complete;
}

/** Node's own `requestTimeout` would cut a stream of requests too, and does nothing on HTTP/2. */
function limitReading(
  request: NodeRequest,
  response: NodeResponse,
  timeout: number,
  tracked: WebRequest,
): NodeJS.Timeout {
  const timer = setTimeout(() => {
    if (hasArrived(request)) return;
    if (tracked.method && streamsInput(tracked.method) && !response.writableEnded) timer.refresh();
    else if ("stream" in request) request.stream.destroy(new Error("the request took too long to arrive"));
    else request.socket.destroy();
  }, timeout).unref();
  return timer;
}

/** A session's own timeout counts silence, and would cut a stream that is only waiting. */
function limitIdling(session: ServerHttp2Session, timeout: number): void {
  let streams = 0;
  const timer = setTimeout(() => {
    if (streams > 0) return;
    session.close();
    // Headers that never finish would keep a closed session.
    setTimeout(() => streams > 0 || session.destroy(), LINGER).unref();
  }, timeout).unref();
  session.once("close", () => clearTimeout(timer));
  const onStreamClose = () => --streams > 0 || session.destroyed || timer.refresh();
  session.on("stream", (stream) => {
    streams++;
    stream.on("close", onStreamClose);
  });
}

/** Connect and plain HTTP, over HTTP/1.1 and HTTP/2. */
export function webProtocols(
  first: Site,
  limits: Limits,
  inFlight: InFlightList,
): Protocols & { replace(site: Site): void } {
  let site: Site;
  let handlers: ReturnType<typeof rpcHandlers>;
  let services: Set<string>;
  function replace(next: Site): void {
    // This is where a wrong rule throws.
    handlers = rpcHandlers(next.stack.routes(wrapMethods(next.routes, interruptible)), limits.maxMessageBytes);
    services = new Set([...handlers.values()].map(({ service }) => service.typeName));
    site = next;
  }
  replace(first);
  let closing = false;

  function dispatch(request: NodeRequest, response: NodeResponse, tracked: WebRequest): void {
    const handler = handlers.get(withoutQuery(request.url ?? ""));
    const notFound = () => sendErrorBody(response, 404, { code: "not_found", message: "no such route" });
    tracked.method = handler?.method;
    if (handler) answerRpc(handler, request, response, tracked);
    else if (isRpc(request, services) && !site.hasRoute(request)) answerUnknownRpc(request, response);
    else if (!tracked.isEnded) site.router(request, response, notFound);
  }

  function runFrom(index: number, request: NodeRequest, response: NodeResponse, tracked: WebRequest): void {
    const middleware = site.middleware[index];
    // Middleware written for Express reports an error by passing it on, which must not read as "carry on".
    const next = (error?: unknown) =>
      error ? recoverRequest(error, response) : runFrom(index + 1, request, response, tracked);
    runRecovering(response, () =>
      middleware ? middleware(request, response, next) : dispatch(request, response, tracked),
    );
  }

  function onRequest(request: NodeRequest, response: NodeResponse): void {
    const tracked = new WebRequest(response);
    const leave = inFlight.add(tracked);
    const method = handlers.get(pathOfRequest(request))?.method;
    tracked.method = method;
    const reading = limitReading(request, response, limits.readTimeout, tracked);
    listenOnce(response, "close", () => {
      leave();
      tracked.closed();
      // An answer can be over while its request is still arriving.
      if (hasArrived(request) || request.destroyed) clearTimeout(reading);
      else listenOnce(request, "close", () => clearTimeout(reading));
      if (closing) http1.closeIdleConnections();
    });
    if (limits.writeTimeout > 0) tracked.limitWriting(limits.writeTimeout);
    if (!response.socket) onLostInQueue(response, () => response.emit("close"));
    if (method && "stream" in request) {
      const { stream } = request;
      // The stream closes only once its request has been read, and Connect stops reading when it has an answer.
      listenOnce(stream, "finish", () => {
        leave();
        if (!stream.readableEnded) stream.removeAllListeners("data").resume();
      });
    }
    site.stack.http(request, response, () => {
      // An HTTP/2 setting binds a client only once it has been acknowledged.
      if (request.rawHeaders.reduce((size, part) => size + part.length, 0) <= limits.maxHeaderBytes) {
        runFrom(0, request, response, tracked);
      } else sendErrorBody(response, 431, { code: "resource_exhausted", message: "the headers are too large" });
    });
  }

  const http1 = createServer(
    {
      maxHeaderSize: limits.maxHeaderBytes,
      requestTimeout: 0,
      keepAliveTimeout: limits.idleTimeout,
      connectionsCheckingInterval: Math.min(limits.headerTimeout, 1000),
    },
    onRequest,
  );
  http1.headersTimeout = limits.headerTimeout;
  const http2 = createHttp2Server(
    { maxSessionMemory: MAX_SESSION_MEMORY, settings: { maxConcurrentStreams: limits.maxStreams } },
    onRequest,
  );
  const sessions = new Set<ServerHttp2Session>();
  http2.on("session", (session) => {
    sessions.add(session.once("close", () => sessions.delete(session)));
    limitIdling(session, limits.idleTimeout);
  });
  // This server never listens itself, and Node keeps `headersTimeout` and the list of idle connections from this event.
  http1.emit("listening");

  return {
    name: "HTTP",
    replace,
    http1(socket) {
      http1.emit("connection", socket);
      socket.resume();
    },
    http2: (socket) => void http2.emit("connection", socket),
    close() {
      closing = true;
      for (const request of inFlight.requests) {
        const response = request instanceof WebRequest ? request.response : undefined;
        if (response && !("stream" in response) && !isCommitted(response)) response.setHeader("connection", "close");
      }
      http1.close();
      for (const session of sessions) session.close();
    },
  };
}
