// What the gate answers in a handler's place, in a form that any HTTP adapter can send.
import type { AuthError } from "../../model/errors.js";
import type { NodeResponse } from "../node-request.js";
import { refusalHeaders } from "../refusal.js";

export interface Answer {
  readonly status: number;
  readonly headers: Readonly<Record<string, string>>;
  readonly body: string;
}

export function jsonAnswer(status: number, content: unknown, headers?: Record<string, string>): Answer {
  const body = JSON.stringify(content);
  const length = String(Buffer.byteLength(body));
  return {
    status,
    headers: { ...headers, "content-type": "application/json; charset=utf-8", "content-length": length },
    body,
  };
}

/** `handled` is false if the handler never started. */
export function refusalAnswer(error: AuthError, handled: boolean): Answer {
  const { status, code, reason, message } = error;
  return jsonAnswer(
    status,
    { code, reason, message },
    { ...refusalHeaders(error, handled), "cache-control": "no-store" },
  );
}

export function sendAnswer(response: NodeResponse, { status, headers, body }: Answer): void {
  response.statusCode = status;
  for (const name in headers) response.setHeader(name, headers[name] as string);
  response.end(body);
}

/** Takes off what describes the body that a handler was preparing, for an error to take its place. */
export function removeBodyHeaders(response: NodeResponse): void {
  // A test's stand-in for a response may have no list.
  for (const name of response.getHeaderNames?.() ?? []) {
    if (/^(content-(?!security)|transfer-encoding$|etag$|last-modified$)/.test(name)) response.removeHeader(name);
  }
}

export function sendJson(response: NodeResponse, status: number, content: unknown): void {
  sendAnswer(response, jsonAnswer(status, content));
}

/** Breaks a response off, so that the client cannot take a part for the whole. */
export function breakOff(response: NodeResponse): void {
  // HTTP/2 ends a stream as if all were well unless it is given an error.
  if (!response.writableEnded) response.destroy("stream" in response ? new Error("broken off") : undefined);
}

export function isGone(response: NodeResponse): boolean {
  return "stream" in response ? response.stream.destroyed : response.destroyed;
}
