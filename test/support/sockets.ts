import { once } from "node:events";
import { createServer, request } from "node:http";
import { connect } from "node:http2";
import { connect as connectSocket } from "node:net";
import { Server, ServerCredentials } from "@grpc/grpc-js";
import { onTestFinished } from "vitest";

/** Listens on a free loopback port until the test ends, and returns the base URL. */
export async function listen(server, scheme = "http") {
  const sockets = new Set();
  server.on("connection", (socket) => sockets.add(socket));
  await once(server.listen(0, "127.0.0.1"), "listening");
  onTestFinished(() => {
    server.close();
    for (const socket of sockets) socket.destroy();
  });
  return `${scheme}://127.0.0.1:${server.address().port}`;
}

export const serveHttp = (handler) => listen(createServer(handler));

/** Starts a grpc-js server until the test ends, and returns its address. */
export async function serveGrpc(interceptors, register, credentials = ServerCredentials.createInsecure()) {
  const server = new Server({ interceptors });
  register(server);
  const port = await new Promise((resolve, reject) =>
    server.bindAsync("127.0.0.1:0", credentials, (error, bound) => (error ? reject(error) : resolve(bound))),
  );
  onTestFinished(() => server.forceShutdown());
  return `127.0.0.1:${port}`;
}

/** Sends a request with its path exactly as given, which `fetch` would tidy up. */
export function rawRequest(baseUrl, path, { body, ...options } = {}) {
  return new Promise((resolve, reject) => {
    const sent = request(baseUrl, { path, agent: false, ...options }, async (response) => {
      const text = Buffer.concat(await response.toArray()).toString();
      resolve({ status: response.statusCode, headers: response.headers, text });
    });
    sent.on("error", reject).end(body);
  });
}

/** A gRPC message with its five-byte prefix. */
export function framed(bytes = Buffer.alloc(0)) {
  const prefix = Buffer.alloc(5);
  prefix.writeUInt32BE(bytes.length, 1);
  return Buffer.concat([prefix, bytes]);
}

/**
 * Sends a gRPC call's headers on a connection of its own. `reason` is "ok", the gate's reason, or else the status.
 * `reset` does not end the body first, as the `cancel` of a gRPC client does.
 */
export function rawCall(url, path, headers) {
  const socket = connectSocket(new URL(url).port, "127.0.0.1");
  const session = connect(url, { maxSessionMemory: 100, createConnection: () => socket }).on("error", () => {});
  onTestFinished(() => session.destroy());
  const controller = new AbortController();
  const stream = session.request(
    { ":method": "POST", ":path": path, "content-type": "application/grpc", te: "trailers", ...headers },
    { signal: controller.signal },
  );
  const reason = new Promise((resolve) => {
    const read = ({ "grpc-status": status, "sallyport-reason": why }) =>
      status && resolve(why ?? (status === "0" ? "ok" : status));
    stream
      .on("response", read)
      .on("trailers", read)
      .on("error", () => {})
      .resume();
  });
  return { stream, reason, socket, reset: () => controller.abort() };
}
