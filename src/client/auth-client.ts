import { Code, ConnectError } from "@connectrpc/connect";
import { codeFromHttpStatus, errorFromJson } from "@connectrpc/connect/protocol-connect";
import type { LoginRequest } from "../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";

/** What a client needs of a `TokenPair`. */
export type Tokens = Pick<TokenPair, "accessToken" | "refreshToken" | "expiresIn">;

/** The credentials of a sign-in. */
export type Login = Partial<Pick<LoginRequest, "username" | "password" | "parameters">>;

type Method<Request, Response> = (request: Request, options: { signal: AbortSignal }) => Promise<Response>;

/** The calls that a session makes. `createClient(AuthService, transport)` and `grpcAuthClient` both fit. */
export interface AuthClient {
  readonly login: Method<Login & { tokensInBody: boolean }, { tokens?: Partial<Tokens> }>;
  readonly refresh: Method<{ refreshToken: string }, { tokens?: Partial<Tokens> }>;
  readonly logout: Method<{ refreshToken: string; all: boolean }, unknown>;
}

/** A unary call in Connect's JSON. It rejects with a `ConnectError`. */
export async function postJson<T>(
  send: typeof fetch,
  url: string,
  request: object,
  cookies: boolean,
  signal: AbortSignal,
): Promise<T> {
  try {
    const response = await send(url, {
      method: "POST",
      headers: { accept: "application/json", "content-type": "application/json", "connect-protocol-version": "1" },
      body: JSON.stringify(request),
      credentials: cookies ? "include" : "omit",
      // A redirect would take the password or the refresh token along.
      redirect: "error",
      signal,
    });
    // A parser's message quotes its input, which may hold tokens.
    const body = await response.json().catch(() => null);
    if (response.ok && body) return body;
    const { status, headers } = response;
    throw errorFromJson(body, headers, new ConnectError(`HTTP ${status}`, codeFromHttpStatus(status), headers));
  } catch (error) {
    throw error instanceof ConnectError
      ? error
      : new ConnectError("AuthService cannot be reached", Code.Unavailable, undefined, undefined, error);
  }
}

/** Calls `AuthService` without its descriptors, which would double what a page has to load. */
export function jsonAuthClient(baseUrl: string, cookies: boolean, send: typeof fetch): AuthClient {
  const method =
    (name: string): Method<object, object> =>
    (request, { signal }) =>
      postJson(send, `${baseUrl}/sallyport.v1.AuthService/${name}`, request, cookies, signal);
  return { login: method("Login"), refresh: method("Refresh"), logout: method("Logout") };
}
