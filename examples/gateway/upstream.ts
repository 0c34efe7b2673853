// Stands in for a service in any language. It knows nothing of sallyport's rules: it only verifies the gateway's token.
import { promisify } from "node:util";
import {
  type handleUnaryCall,
  type Metadata,
  Server,
  ServerCredentials,
  type ServerWritableStream,
  status,
} from "@grpc/grpc-js";
import { createRemoteJWKSet, jwtVerify } from "jose";
import { serviceDefinition } from "sallyport/grpc";
import { type GetOrderRequest, OrderService } from "../shop/gen/shop/v1/shop_pb.js";

/** Gives its address. `keysUrl` is asked at the first call. */
export async function startUpstream(keysUrl: () => string): Promise<string> {
  let keys: ReturnType<typeof createRemoteJWKSet> | undefined;
  async function subjectOf(metadata: Metadata) {
    keys ??= createRemoteJWKSet(new URL(keysUrl()));
    const token = `${metadata.get("authorization")[0]}`.slice("Bearer ".length);
    return (await jwtVerify(token, keys, { issuer: "gateway", audience: "orders", typ: "sallyport-service+jwt" }))
      .payload.sub;
  }
  const refusal = { code: status.UNAUTHENTICATED, details: "that is not the gateway's token" };
  const order: handleUnaryCall<GetOrderRequest, object> = ({ metadata, request: { id, tenantId } }, reply) =>
    subjectOf(metadata).then(
      (subject) => reply(null, { order: { id, tenantId, item: `A lantern for ${subject}` } }),
      () => reply(refusal),
    );
  const ping: handleUnaryCall<object, object> = (_call, reply) => reply(null, { message: "pong" });
  function watchOrders(call: ServerWritableStream<object, object>) {
    let tick = 0;
    const start = () => {
      const timer = setInterval(() => (call.cancelled ? clearInterval(timer) : call.write({ tick: ++tick })), 1000);
    };
    subjectOf(call.metadata).then(start, () => call.emit("error", refusal));
  }
  const server = new Server();
  server.addService(serviceDefinition(OrderService), { ping, getOrder: order, cancelOrder: order, watchOrders });
  return `127.0.0.1:${await promisify(server.bindAsync).call(server, "127.0.0.1:0", ServerCredentials.createInsecure())}`;
}
