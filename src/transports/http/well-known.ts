import type { Sessions } from "../../sessions/sessions.js";
import { sendJson } from "./answer.js";
import type { Middleware } from "./middleware.js";

/**
 * Serves the discovery document and the JWKS of `sessions` under the issuer's path, to anyone, and passes other
 * requests on. Put it before `httpMiddleware`. Verifiers may keep the keys for five minutes.
 */
export function wellKnownRoutes(sessions: Sessions): Middleware {
  const discovery = sessions.discovery();
  const jwks = sessions.jwks();
  if (jwks.keys.length === 0)
    throw new TypeError("wellKnownRoutes: HMAC secrets cannot be published; sign with a key pair");
  const jwksPath = new URL(discovery.jwks_uri).pathname;
  const documents = new Map<string | undefined, object>([
    [jwksPath, jwks],
    [jwksPath.replace(/jwks\.json$/, "openid-configuration"), discovery],
  ]);
  return (request, response, next) => {
    const url = "originalUrl" in request ? String(request.originalUrl) : request.url;
    const document = documents.get(url?.split("?", 1)[0]);
    if (!document || (request.method !== "GET" && request.method !== "HEAD")) return next();
    response.setHeader("cache-control", "public, max-age=300");
    sendJson(response, 200, document);
  };
}
