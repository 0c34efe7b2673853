import { Admission } from "../../gate/admission.js";
import type { Core } from "../../gate/core.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { isThenable } from "../../model/deadline.js";
import { AuthError } from "../../model/errors.js";
import { parseFunction } from "../../options/parse.js";
import { type Answer, refusalAnswer } from "./answer.js";
import { decide, type HttpInbound } from "./decide.js";
import { OpenFetch } from "./fetch-response.js";
import { mark } from "./open-request.js";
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
    const decision = decide(core, inbound, core.rulebook.http(inbound.verb, inbound.path));
    const decided = decision instanceof Promise ? await decision : decision;
    if (!(decided instanceof Admission)) return toResponse(decided);
    // The client left while the gate was deciding, and nobody will read this.
    if (decision instanceof Promise && request.signal.aborted) return new Response(null, { status: 499 });
    const open = new OpenFetch(decided, request);
    mark(request, open);
    try {
      const result = decided.run(() => handler(request, ...rest));
      return open.follow(isThenable(result) ? await result : result);
    } catch (error) {
      open.closed("answered");
      if (!(error instanceof AuthError)) throw error;
      return toResponse(refusalAnswer(decided.withChallenge(error), true));
    }
  };
}
