import { create, toBinary } from "@bufbuild/protobuf";
import { ErrorInfoSchema } from "../../gen/google/rpc/status_pb.js";
import { challengeOf } from "../model/challenge.js";
import type { AuthCode, AuthError } from "../model/errors.js";
import { HANDLED_HEADER, REASON_HEADER } from "../model/wire.js";

/** gRPC and Connect number their codes alike. */
export const RPC_CODES: Record<AuthCode, number> = {
  permission_denied: 7,
  resource_exhausted: 8,
  internal: 13,
  unavailable: 14,
  unauthenticated: 16,
};

/** Fields that belong to the protocol, which an error from another call may have brought along. */
export const PROTOCOL_HEADER: RegExp =
  /^(grpc-|connect-|content-|trailer|te$|date$|connection$|keep-alive$|transfer-encoding$|upgrade$|proxy-connection$|http2-settings$)/;

/** The headers or trailers of a refusal. `handled` is false if the handler never started. */
export function refusalHeaders(error: AuthError, handled: boolean): Record<string, string> {
  const headers: Record<string, string> = { [REASON_HEADER]: error.reason };
  if (!handled) headers[HANDLED_HEADER] = "false";
  if (error.retryAfterSeconds !== undefined) headers["retry-after"] = String(error.retryAfterSeconds);
  if (error.code === "unauthenticated" || error.reason === "SCOPE_MISSING") {
    const parameters = Object.entries(bearerParameters(error)).flatMap(([name, value]) =>
      value ? `${name}="${value}"` : [],
    );
    headers["www-authenticate"] = `Bearer ${parameters.join(", ")}`.trimEnd();
  }
  return headers;
}

/** What RFC 6749, section 3.3, allows in a scope. No client could ask for another. */
const SCOPE = /^[!#-[\]-~]+$/;

/** RFC 6750, section 3. A request without a credential gets no error code. */
function bearerParameters(refusal: AuthError): Record<string, string | undefined> {
  const { metadataUrl, scopes = [] } = challengeOf(refusal) ?? {};
  const advice = { scope: scopes.filter((scope) => SCOPE.test(scope)).join(" "), resource_metadata: metadataUrl };
  const { reason, message } = refusal;
  if (reason === "SCOPE_MISSING") return { error: "insufficient_scope", ...advice };
  if (reason === "CREDENTIAL_MISSING" || reason === "LOGIN_FAILED") return advice;
  const error = reason === "CREDENTIAL_AMBIGUOUS" ? "invalid_request" : "invalid_token";
  return { error, error_description: message, ...advice };
}

/** The refusal's `google.rpc.ErrorInfo`, encoded. */
export function errorInfo({ reason }: AuthError): { type: string; value: Uint8Array } {
  const value = toBinary(ErrorInfoSchema, create(ErrorInfoSchema, { reason, domain: "sallyport" }));
  return { type: ErrorInfoSchema.typeName, value };
}

/** Keeps an answer for one caller out of shared caches, whatever else its `Cache-Control` says. */
export function privateCacheControl(existing: string | null | undefined): string {
  if (!existing) return "private";
  const parts = existing.split(",").map((part) => part.trim());
  return ["private", ...parts.filter((part) => !/^(public|private|s-maxage=.*)?$/i.test(part))].join(", ");
}
