import { validateHeaderValue } from "node:http";
import { REASON_HEADER } from "../../model/wire.js";
import type { Middleware } from "../../transports/http/middleware.js";
import { openRequestOf } from "../../transports/http/open-request.js";
import { type NodeResponse, rawHeader } from "../../transports/node-request.js";
import { isAnswer, masked } from "../codes.js";
import { errorFieldsOf } from "../http/error-fields.js";
import { pathOfRequest, sendError } from "../http/respond.js";
import { listenOnce } from "../listen-once.js";
import { type Ending, type Layer, Passage } from "./exchange.js";

// The response is marked: Connect's abort reason holds the request, and all that it points to, until a full collection.
const PASSAGE = Symbol("sallyport passage");
type Marked = NodeResponse & { [PASSAGE]?: Passage };

/** Tells a request's layers of a failure. False if none of them recovers. */
export function reportFailure(response: NodeResponse, error: unknown): boolean {
  const passage = (response as Marked)[PASSAGE];
  passage?.recover(error);
  return passage?.recovers ?? false;
}

/** Tells a request's layers how it is about to end, where its HTTP status will not say. */
export function reportEnding(response: NodeResponse, status: Ending["status"]): void {
  const passage = (response as Marked)[PASSAGE];
  if (passage) passage.result ??= { status, reason: undefined };
}

/** Answers a failure with as much of it as the request's layers let a client see. */
export function sendFailure(response: NodeResponse, error: unknown): void {
  sendError(response, masked(error, (response as Marked)[PASSAGE]?.keepsMessages), errorFieldsOf(error));
}

/** Answers for a handler that threw, or passes the error on if no layer recovers. */
export function recoverRequest(error: unknown, response: NodeResponse, next?: (error: unknown) => void): void {
  // Express's body parsers mark the errors that are the client's own.
  const isExposed = next !== undefined && (error as { expose?: unknown } | undefined)?.expose === true;
  if (isAnswer(error)) sendError(response, error);
  else if (!isExposed && reportFailure(response, error)) sendFailure(response, error);
  else if (next) next(error);
  else throw error;
}

/** Runs a handler, and recovers from its throw or its rejection. */
export function runRecovering(response: NodeResponse, handler: () => unknown): void {
  try {
    const result = handler();
    if (result instanceof Promise) result.catch((error) => recoverRequest(error, response));
  } catch (error) {
    recoverRequest(error, response);
  }
}

export function layersMiddleware(layers: readonly Layer[]): Middleware {
  return (request, response, next) => {
    const passage = new Passage(layers, "http", `${request.method} ${pathOfRequest(request)}`, {
      header: (name) => rawHeader(request, name),
      setRequestHeader(name, value) {
        request.headers[name.toLowerCase()] = value;
      },
      setResponseHeader(name, value) {
        // HTTP/2 would drop a bad value without a word.
        validateHeaderValue(name, value);
        response.setHeader(name, value);
      },
      findCaller: () => openRequestOf(request)?.admission.caller,
    });
    (response as Marked)[PASSAGE] = passage;
    listenOnce(response, "close", () => {
      if (passage.transport === "http" && response.writableEnded) {
        passage.result ??= { status: response.statusCode, reason: response.getHeader(REASON_HEADER)?.toString() };
      }
      passage.end(passage.transport !== "http" ? "canceled" : passage.recovered ? 500 : 499);
    });
    passage.start();
    passage.run(() => runRecovering(response, next));
  };
}
