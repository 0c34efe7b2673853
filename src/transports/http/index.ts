export { authorizationRoute } from "./authorization-route.js";
export { type CorsOptions, cors } from "./cors.js";
export { guardFetch } from "./fetch.js";
export { httpMiddleware, type Middleware, sendRefusal } from "./middleware.js";
export { oauthStateMatches } from "./oauth-state.js";
export { callerOf, signalOf } from "./open-request.js";
export { guardUpgrade } from "./upgrade.js";
export { wellKnownRoutes } from "./well-known.js";
