import { create, type DescMethodUnary, type MessageInitShape, type MessageShape } from "@bufbuild/protobuf";
import { type Client, InterceptingCall, type Interceptor, type Metadata } from "@grpc/grpc-js";
import { AuthService } from "../../../gen/sallyport/v1/auth_service_pb.js";
import { parseFunction } from "../../options/parse.js";
import { type CallCredential, CredentialedCall } from "./credentialed-call.js";
import { methodDefinition } from "./definition.js";

interface Credential {
  readonly accessToken: string | undefined;
  renew(): Promise<Credential | undefined>;
}

/** What the interceptor needs of a session from `sallyport/client`. */
interface Session {
  credential(): Promise<Credential>;
}

type Unary<Method extends DescMethodUnary> = (
  request: MessageInitShape<Method["input"]>,
  options: { signal: AbortSignal },
) => Promise<MessageShape<Method["output"]>>;

/** The `authClient` of a session whose `AuthService` is on grpc-js. Give it a client without the interceptor. */
export function grpcAuthClient(client: Client): {
  [Name in "login" | "refresh" | "logout"]: Unary<(typeof AuthService.method)[Name]>;
} {
  parseFunction("grpcAuthClient: client.makeUnaryRequest", client?.makeUnaryRequest);
  function unary<Method extends DescMethodUnary>(method: Method): Unary<Method> {
    const { path, requestSerialize, responseDeserialize } = methodDefinition(method);
    return (request, { signal }) =>
      new Promise((resolve, reject) => {
        const message = create(method.input, request);
        const call = client.makeUnaryRequest(path, requestSerialize, responseDeserialize, message, (error, answer) =>
          error ? reject(error) : resolve(answer as MessageShape<Method["output"]>),
        );
        signal.addEventListener("abort", () => call.cancel(), { once: true });
      });
  }
  const { login, refresh, logout } = AuthService.method;
  return { login: unary(login), refresh: unary(refresh), logout: unary(logout) };
}

/**
 * Authenticates the calls of a grpc-js client with a session from `sallyport/client`. A unary or server-streaming call
 * that the gate refused is sent once more after a refresh, so leave its request unchanged until it ends.
 */
export function grpcSessionInterceptor(session: Session): Interceptor {
  parseFunction("grpcSessionInterceptor: session.credential", session?.credential);
  // A call that brings a credential of its own is not the session's.
  const credentialFor = (metadata: Metadata) =>
    metadata.get("authorization").length > 0 ? { headers: [] } : session.credential().then(forCall);
  return (options, nextCall) => new InterceptingCall(new CredentialedCall(credentialFor, options, nextCall));
}

function forCall(credential: Credential): CallCredential {
  return {
    headers: credential.accessToken ? [["authorization", `Bearer ${credential.accessToken}`]] : [],
    renew: () => credential.renew().then((next) => next && forCall(next)),
  };
}
