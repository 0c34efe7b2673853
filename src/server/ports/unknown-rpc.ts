import type { ServerResponse } from "node:http";
import { Code } from "@connectrpc/connect";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { pathOfRequest, sendErrorBody } from "../http/respond.js";
import { reportEnding } from "../layers/on-http.js";

const MESSAGE = "no such method";

/** Whether a request says that it is a call of gRPC, gRPC-Web or Connect, or is a POST to one of `services`. */
export function isRpc(request: NodeRequest, services: ReadonlySet<string>): boolean {
  const service = /^\/([\w.]+)\/\w+$/.exec(pathOfRequest(request))?.[1];
  if (!service) return false;
  const { headers, method, url = "" } = request;
  if (method !== "POST") return method === "GET" && /[?&]connect=v1(&|$)/.test(url);
  const hasRpcType = /^application\/(grpc|connect\+|proto(;|$))/i.test(headers["content-type"] ?? "");
  return hasRpcType || "connect-protocol-version" in headers || services.has(service);
}

/** Answers `unimplemented` in the request's protocol. Like grpc-js, it asks for no credential. */
export function answerUnknownRpc(request: NodeRequest, response: NodeResponse): void {
  reportEnding(response, "unimplemented");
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
