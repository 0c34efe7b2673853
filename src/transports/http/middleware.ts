import type { Admission } from "../../gate/admission.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import type { Inbound } from "../../model/call.js";
import type { Caller } from "../../model/caller.js";
import { andThen } from "../../model/deadline.js";
import type { AuthError } from "../../model/errors.js";
import { guarded } from "../context.js";
import { type NodeRequest, type NodeResponse, rawHeader, verifiedCertificate } from "../node-request.js";
import { privateCacheControl, refusalHeaders } from "../refusal.js";
import { replaceMethods } from "../replace-methods.js";
import { pinHeader } from "./pinned-header.js";
import { findRule, pathIn, routedPath } from "./routed-path.js";

/** Middleware as `node:http` servers, Express and Connect-style routers call it. */
export type Middleware = (request: NodeRequest, response: NodeResponse, next: () => void) => void;

// Not a WeakMap: its value would point back at the request, which then outlives every minor collection.
const ADMISSION: unique symbol = Symbol("sallyport call");
type Marked = NodeRequest & { [ADMISSION]?: Admission };

export function admissionOfRequest(request: NodeRequest): Admission {
  return guarded((request as Marked)[ADMISSION]);
}

/** The caller of a request that `httpMiddleware` let in, or `undefined` if it is anonymous. */
export function callerOf(request: NodeRequest): Caller | undefined {
  return admissionOfRequest(request).caller;
}

/** Answers with a JSON body. */
export function sendJson(response: NodeResponse, status: number, body: unknown): void {
  const text = JSON.stringify(body);
  response.statusCode = status;
  response.setHeader("content-type", "application/json; charset=utf-8");
  response.setHeader("content-length", Buffer.byteLength(text));
  response.end(text);
}

/** `handled` is false if the handler never started. */
export function refuse(response: NodeResponse, error: AuthError, handled: boolean): void {
  if (response.headersSent) return void response.destroy();
  for (const [name, value] of Object.entries(refusalHeaders(error, handled))) response.setHeader(name, value);
  response.setHeader("cache-control", "no-store");
  sendJson(response, error.status, { code: error.code, reason: error.reason, message: error.message });
}

/** Answers as the gate does, with an `AuthError` that a handler caught from `gate.require`. */
export function sendRefusal(response: NodeResponse, error: AuthError): void {
  refuse(response, error, true);
}

class HttpRequest implements Inbound {
  readonly method: string;
  readonly verb: string;
  readonly #request: NodeRequest;

  constructor(request: NodeRequest, path: string) {
    this.#request = request;
    this.verb = request.method ?? "";
    this.method = `${this.verb} ${path}`;
  }

  header(name: string) {
    return rawHeader(this.#request, name);
  }

  host() {
    return this.header(":authority") ?? this.header("host");
  }

  peerAddress() {
    return this.#request.socket?.remoteAddress;
  }

  certificate() {
    return verifiedCertificate(this.#request);
  }

  query(name: string) {
    const url = this.#request.url ?? "";
    return new URLSearchParams(url.slice(pathIn(url).length)).getAll(name);
  }
}

/**
 * Guards every request by the gate's HTTP rules; one that no rule covers is denied. Put it before body parsers, and
 * after anything that rewrites a request's path or method.
 */
export function httpMiddleware(gate: Gate): Middleware {
  const core = coreOf(gate);
  return (request, response, next) => {
    const path = routedPath(core.rulebook, request);
    const found = findRule(core.rulebook, request, path);
    const match = found === "ambiguous" ? undefined : found;
    const admission = core.begin(new HttpRequest(request, path), match?.value);
    const outcome = andThen(
      admission.admit(found === "ambiguous" ? "PATH_AMBIGUOUS" : "NO_RULE"),
      (refusal) => refusal ?? (admission.needsMessage ? admission.admitMessage(match?.params()) : undefined),
    );
    const proceed = (refusal: AuthError | undefined) => {
      if (refusal) return refuse(response, refusal, false);
      (request as Marked)[ADMISSION] = admission;
      const isRead = request.method === "GET" || request.method === "HEAD";
      if (isRead && !match?.value.rule.public) pinHeader(response, "cache-control", privateCacheControl);
      if (core.settings.ambient) {
        emitWithin(admission, request);
        emitWithin(admission, response);
      }
      admission.run(next);
    };
    if (!(outcome instanceof Promise)) return proceed(outcome);
    // Off the promise chain, so that a handler's throw is the same uncaught error as on a warm call.
    outcome.then((refusal) => process.nextTick(() => isGone(response) || proceed(refusal)));
  };
}

function isGone(response: NodeResponse): boolean {
  return "stream" in response ? response.stream.destroyed : response.destroyed;
}

/** Stream events come from the socket, whose context is that of the connection and not of this request. */
function emitWithin(admission: Admission, emitter: { emit(event: string, ...values: unknown[]): boolean }): void {
  const { emit } = emitter;
  replaceMethods(emitter, { emit: (...values) => admission.run(() => emit.apply(emitter, values)) });
}
