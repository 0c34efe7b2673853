import { checkOptions, parseFunction } from "../options/parse.js";
import { namedPrincipal, type Principal } from "./call-as.js";
import { type HopOptions, hopHeaders, type ServiceIdentity } from "./service-identity.js";

/** Options of `serviceFetch`. */
export interface ServiceFetchOptions extends HopOptions {
  /** Relative URLs are resolved against it, and a URL of any other origin is refused. */
  readonly baseUrl: string | URL;
  readonly fetch?: typeof fetch;
}

/** A `fetch` that carries the caller, and the request id, to one service. `as` says whom one call is made for. */
export function serviceFetch(
  identity: ServiceIdentity,
  options: ServiceFetchOptions,
): (input: string | URL | Request, init?: RequestInit & { as?: Principal }) => Promise<Response> {
  checkOptions("serviceFetch", options, ["baseUrl", "fetch", "audience", "as", "narrow"]);
  const { baseUrl, fetch: send = (request) => fetch(request), ...hop } = options;
  if (!URL.canParse(String(baseUrl))) throw new TypeError("serviceFetch: baseUrl must be an absolute URL");
  parseFunction("serviceFetch: fetch", send);
  const { origin } = new URL(baseUrl);
  const headersFor = hopHeaders(identity, hop);
  return async (input, init = {}) => {
    // A redirect could carry the body to another origin.
    const request = new Request(input instanceof Request ? input : new URL(input, baseUrl), {
      redirect: "manual",
      ...init,
    });
    if (new URL(request.url).origin !== origin) throw new TypeError(`serviceFetch: this client calls only ${origin}`);
    const headers = await headersFor("as" in init ? namedPrincipal(init.as) : undefined);
    for (const [name, value] of headers) request.headers.set(name, value);
    return send(request);
  };
}
