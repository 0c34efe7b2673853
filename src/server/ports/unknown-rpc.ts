import type { ServerResponse } from "node:http";
import { Code } from "@connectrpc/connect";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { pathOfRequest, sendErrorBody } from "../http/respond.js";
import { reportEnding } from "../layers/on-http.js";

const MESSAGE = "no such method";

/** Whether a request says that it is a call of gRPC, gRPC-Web or Connect. */
export function isRpc(request: NodeRequest): boolean {
  const { headers, method, url = "" } = request;
  const isMarked =
    method === "GET"
      ? /[?&]connect=v1(&|$)/.test(url)
      : method === "POST" &&
        ("connect-protocol-version" in headers ||
          /^application\/(grpc|connect\+|proto(;|$))/i.test(headers["content-type"] ?? ""));
  return isMarked && /^\/[\w.]+\/\w+$/.test(pathOfRequest(request));
}

/** Answers `unimplemented` in the request's protocol. Like grpc-js, it asks for no credential. */
export function answerUnknownRpc(request: NodeRequest, response: NodeResponse): void {
  reportEnding(response, "unimplemented");
  request.resume();
  const [grpc, web] = /^application\/grpc(-web)?/i.exec(request.headers["content-type"] ?? "") ?? [];
  // Connect's streaming clients go by the status alone, and take 404 for this code.
  if (!grpc) return void sendErrorBody(response, 404, { code: "unimplemented", message: MESSAGE });
  const status = { "grpc-status": String(Code.Unimplemented), "grpc-message": encodeURIComponent(MESSAGE) };
  response.setHeader("content-type", web ? "application/grpc-web+proto" : "application/grpc+proto");
  if (web) for (const [name, value] of Object.entries(status)) response.setHeader(name, value);
  else response.addTrailers(status);
  // Without this, HTTP/2 ends an empty response with its headers, and drops the trailers.
  (response as ServerResponse).writeHead(200).end();
}
