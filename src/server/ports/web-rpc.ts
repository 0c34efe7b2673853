// Connect's own adapter aborts a signal after every call, also one that went well. That makes an exception whose stack
// holds the request until a full collection, and costs more than the gate does. So the request is handed over here.
import { Code, ConnectError, createConnectRouter } from "@connectrpc/connect";
import type { UniversalHandler, UniversalServerRequest } from "@connectrpc/connect/protocol";
import { compressionBrotli, compressionGzip, universalResponseToNodeResponse } from "@connectrpc/connect-node";
import { connectionValues } from "../../transports/connect/request.js";
import { breakOff } from "../../transports/http/answer.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import type { Routes } from "../../transports/router.js";
import { sendErrorBody } from "../http/respond.js";
import { reportFailure } from "../layers/on-http.js";
import { WEB_REQUEST, type WebRequest } from "./web-request.js";

/** Connect's handler for each method of `routes`, by path. */
export function rpcHandlers(routes: Routes, readMaxBytes: number): Map<string, UniversalHandler> {
  const router = createConnectRouter({ readMaxBytes, acceptCompression: [compressionGzip, compressionBrotli] });
  routes(router);
  return new Map(router.handlers.map((handler) => [handler.requestPath, handler]));
}

/** Connect throws a handler's errors into the body that it reads, which a request itself would take for its own. */
async function* bodyOf(request: NodeRequest): AsyncIterable<Uint8Array> {
  for await (const chunk of request) yield chunk;
}

/** It throws for a host or a header that Connect cannot represent. */
function toUniversal(request: NodeRequest, tracked: WebRequest): UniversalServerRequest {
  const { headers, httpVersion, method = "", url = "" } = request;
  const header = new Headers();
  for (const name in headers) {
    const value = headers[name];
    if (name.startsWith(":") || value === undefined) continue;
    if (typeof value === "string") header.append(name, value);
    else for (const each of value) header.append(name, each);
  }
  const origin = `${"encrypted" in request.socket ? "https" : "http"}://${headers[":authority"] ?? headers.host ?? ""}`;
  return {
    httpVersion,
    method,
    header,
    url: new URL(url, origin).href,
    body: bodyOf(request),
    signal: tracked.makeSignal(),
    contextValues: connectionValues(request).set(WEB_REQUEST, tracked),
  };
}

export function answerRpc(
  handler: UniversalHandler,
  request: NodeRequest,
  response: NodeResponse,
  tracked: WebRequest,
): void {
  let call: UniversalServerRequest;
  try {
    call = toUniversal(request, tracked);
  } catch {
    sendErrorBody(response, 400, { code: "invalid_argument", message: "the request's headers cannot be read" });
    return;
  }
  handler(call)
    .then((answer) => universalResponseToNodeResponse(answer, response))
    .catch((error) => {
      if (call.signal.aborted || ConnectError.from(error).code === Code.Aborted) return;
      reportFailure(response, error);
      breakOff(response);
    });
}
