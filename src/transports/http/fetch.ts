import type { Duplex } from "node:stream";
import { Admission } from "../../gate/admission.js";
import type { Core } from "../../gate/core.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { isThenable } from "../../model/deadline.js";
import { AuthError } from "../../model/errors.js";
import { parseFunction } from "../../options/parse.js";
import { type Answer, refusalAnswer } from "./answer.js";
import { decide, type Found, type HttpInbound } from "./decide.js";
import { OpenFetch } from "./fetch-response.js";
import { mark } from "./open-request.js";
import { OpenSocket, upgradedSocket } from "./open-socket.js";
import { pathIn } from "./routed-path.js";

class FetchInbound implements HttpInbound {
  readonly method: string;
  readonly verb: string;
  readonly path: string;
  readonly #request: Request;
  readonly #core: Core;

  constructor(request: Request, core: Core) {
    const { url } = request;
    this.#request = request;
    this.#core = core;
    this.verb = request.method;
    // As routers cut it out. `URL` would tidy up a path that a server's own kind of `Request` has left as it was sent.
    this.path = pathIn(url.slice(url.indexOf("/", url.indexOf("//") + 2)));
    this.method = `${this.verb} ${this.path}`;
  }

  header(name: string) {
    return this.#request.headers.get(name) ?? undefined;
  }

  host() {
    return this.header("host") ?? new URL(this.#request.url).host;
  }

  peerAddress() {
    return undefined;
  }

  certificate() {
    this.#core.reporter.warnOnce("a Request has no client certificate: put httpMiddleware in front of such routes");
    return undefined;
  }

  query(name: string) {
    return new URL(this.#request.url).searchParams.getAll(name);
  }
}

/** Next.js routes `/_next/data/BUILD/admin.json` to the handler of `/admin`, and does not tell it. */
function findRule(core: Core, request: Request, { verb, path }: FetchInbound): Found {
  return "nextUrl" in request && /\/_next\/data\//i.test(path) ? "ambiguous" : core.rulebook.http(verb, path);
}

/** A handshake's socket. A `Request` has none, but Hono's server for Node passes Node's request along as `incoming`. */
function socketOf(core: Core, request: Request, environment: unknown): Duplex | undefined {
  if (request.headers.get("upgrade")?.toLowerCase() !== "websocket") return undefined;
  const incoming = (environment as { incoming?: unknown } | null | undefined)?.incoming;
  if (!incoming) core.reporter.warnOnce("guardFetch cannot close a WebSocket here: accept handshakes in guardUpgrade");
  return upgradedSocket(incoming);
}

function toResponse({ body, status, headers }: Answer): Response {
  return new Response(body, { status, headers: { ...headers } });
}

/**
 * Guards a handler from `Request` to `Response` by the gate's HTTP rules; a request that no rule covers is denied. An
 * `AuthError` that the handler throws is answered as the gate's own would be.
 */
export function guardFetch<Incoming extends Request, Rest extends unknown[]>(
  gate: Gate,
  handler: (request: Incoming, ...rest: Rest) => Response | Promise<Response>,
): (request: Incoming, ...rest: Rest) => Promise<Response> {
  const core = coreOf(gate);
  parseFunction("guardFetch: handler", handler);
  return async (request, ...rest) => {
    const inbound = new FetchInbound(request, core);
    const decision = decide(core, inbound, findRule(core, request, inbound));
    const decided = decision instanceof Promise ? await decision : decision;
    if (!(decided instanceof Admission)) return toResponse(decided);
    // The client left while the gate was deciding, and nobody will read this.
    if (decision instanceof Promise && request.signal.aborted) return new Response(null, { status: 499 });
    const socket = socketOf(core, request, rest[0]);
    const open = socket ? new OpenSocket(decided, socket) : new OpenFetch(decided, request);
    mark(request, open);
    try {
      const result = decided.run(() => handler(request, ...rest));
      const response = isThenable(result) ? await result : result;
      return open instanceof OpenFetch ? open.follow(response) : response;
    } catch (error) {
      // A socket is watched until it closes: Hono's server may complete the handshake whatever the response is.
      if (!socket) open.closed("answered");
      if (!(error instanceof AuthError)) throw error;
      return toResponse(refusalAnswer(decided.withChallenge(error), true));
    }
  };
}
