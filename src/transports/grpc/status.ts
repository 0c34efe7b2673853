import { create, toBinary } from "@bufbuild/protobuf";
import type { ConnectError } from "@connectrpc/connect";
import { Metadata, type StatusObject, status } from "@grpc/grpc-js";
import { StatusSchema } from "../../../gen/google/rpc/status_pb.js";
import { AuthError } from "../../model/errors.js";
import { errorInfo, PROTOCOL_HEADER, RPC_CODES, refusalHeaders } from "../refusal.js";

export function toMetadata(headers: Iterable<[string, string]>): Metadata {
  const metadata = new Metadata();
  for (const [name, value] of headers) {
    if (PROTOCOL_HEADER.test(name)) continue;
    if (!name.endsWith("-bin")) metadata.add(name, value);
    else for (const part of value.split(",")) metadata.add(name, Buffer.from(part.trim(), "base64"));
  }
  return metadata;
}

function richStatus(
  code: number,
  message: string,
  headers: Iterable<[string, string]>,
  details: { type: string; value: Uint8Array }[],
): StatusObject {
  const metadata = toMetadata(headers);
  if (details.length > 0) {
    const packed = details.map(({ type, value }) => ({ typeUrl: `type.googleapis.com/${type}`, value }));
    const encoded = toBinary(StatusSchema, create(StatusSchema, { code, message, details: packed }));
    metadata.set("grpc-status-details-bin", Buffer.from(encoded));
  }
  return { code, details: message, metadata };
}

export function refusalStatus(error: AuthError, handled: boolean): StatusObject {
  const headers = Object.entries(refusalHeaders(error, handled));
  return richStatus(RPC_CODES[error.code], error.message, headers, [errorInfo(error)]);
}

/** Connect is an optional dependency, so its errors are known by their shape. */
function isConnectError(error: unknown): error is ConnectError {
  return error instanceof Error && error.name === "ConnectError" && "rawMessage" in error;
}

/**
 * The status for an error, to pass to a grpc-js handler's callback or `error` event. An `AuthError` or a
 * `ConnectError` keeps its code; anything else becomes an INTERNAL that says nothing.
 */
export function grpcStatus(error: unknown): StatusObject {
  if (error instanceof AuthError) return refusalStatus(error, true);
  try {
    if (isConnectError(error)) {
      const details = error.details.map((detail) =>
        "desc" in detail
          ? { type: detail.desc.typeName, value: toBinary(detail.desc, create(detail.desc, detail.value)) }
          : detail,
      );
      return richStatus(error.code, error.rawMessage, error.metadata, details);
    }
  } catch {
    // Metadata that gRPC cannot carry must not keep the call from ending.
  }
  return { code: status.INTERNAL, details: "internal error", metadata: new Metadata() };
}
