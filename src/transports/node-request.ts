import type { IncomingMessage, ServerResponse } from "node:http";
import type { Http2ServerRequest, Http2ServerResponse } from "node:http2";
import type { TLSSocket } from "node:tls";

/** A request of `node:http`, of `node:http2`, or of a framework over them. */
export type NodeRequest = IncomingMessage | Http2ServerRequest;

/** The response to a `NodeRequest`. */
export type NodeResponse = ServerResponse | Http2ServerResponse;

/** The client's certificate in DER. One that TLS did not verify is no credential. */
export function verifiedCertificate(request: NodeRequest): Uint8Array | undefined {
  const socket = request.socket as Partial<TLSSocket> | undefined;
  // A failed renegotiation sets `authorizationError`, but leaves `authorized` as it was.
  return socket?.authorized === true && !socket.authorizationError ? socket.getPeerCertificate?.()?.raw : undefined;
}

/** A header with its repeats joined. `request.headers` keeps only the first `authorization`, which would hide them. */
export function rawHeader(request: NodeRequest, name: string): string | undefined {
  const value = request.headers[name];
  if (name !== "authorization" || value === undefined) return Array.isArray(value) ? value.join(", ") : value;
  // A request that a test helper made up may have no raw headers.
  const sent = (request.rawHeaders ?? []).filter(
    (field, i) => i % 2 === 0 && field.length === 13 && field.toLowerCase() === name,
  );
  // Twice says as much as once for each repeat, which would multiply a long value by their number.
  return sent.length > 1 ? `${value}, ${value}` : (value as string);
}
