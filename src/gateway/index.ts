export { type ExtAuthzOptions, extAuthz } from "./ext-authz.js";
export { type ForwardOptions, forward } from "./forward/forward.js";
export { type ForwardAuthOptions, forwardAuth } from "./forward-auth.js";
export type { Listener } from "./listener.js";
