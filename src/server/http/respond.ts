import { ConnectError } from "@connectrpc/connect";
import { AuthError } from "../../model/errors.js";
import { breakOff, isGone, removeBodyHeaders, sendJson } from "../../transports/http/answer.js";
import { sendRefusal } from "../../transports/http/middleware.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { codeName, HTTP_STATUSES } from "../codes.js";
import { errorFieldsOf } from "./error-fields.js";

/** The body of an error response. */
export interface ErrorBody {
  readonly code: string;
  readonly message: string;
}

export function withoutQuery(url: string): string {
  const end = url.indexOf("?");
  return end < 0 ? url : url.slice(0, end);
}

/** The path that the client sent, which Express keeps apart from `url`. */
export function pathOfRequest(request: NodeRequest): string {
  return withoutQuery("originalUrl" in request ? String(request.originalUrl) : (request.url ?? ""));
}

/** Whether a response can no longer be begun. */
export function isCommitted(response: NodeResponse): boolean {
  return response.headersSent || isGone(response);
}

/** Clears the way for an error. False if it is too late for one. */
function reset(response: NodeResponse): boolean {
  if (isCommitted(response)) {
    breakOff(response);
    return false;
  }
  removeBodyHeaders(response);
  response.removeHeader("set-cookie");
  response.removeHeader("location");
  response.setHeader("cache-control", "no-store");
  return true;
}

export function sendErrorBody(response: NodeResponse, status: number, body: ErrorBody): void {
  if (!reset(response)) return;
  if (status === 401 && !response.hasHeader("www-authenticate")) response.setHeader("www-authenticate", "Bearer");
  sendJson(response, status, body);
}

export function describeConnectError(error: ConnectError): [status: number, body: ErrorBody] {
  const code = codeName(error.code);
  return [HTTP_STATUSES.get(code) as number, { code, message: error.rawMessage }];
}

/** Answers with an `AuthError` or a `ConnectError`, whose text the caller has found fit to send. */
export function sendError(
  response: NodeResponse,
  error: unknown,
  fields: object | undefined = errorFieldsOf(error),
): void {
  if (error instanceof AuthError) return void (reset(response) && sendRefusal(response, error));
  const [status, body] = describeConnectError(ConnectError.from(error));
  sendErrorBody(response, status, { ...body, ...fields });
}
