import type { NodeRequest, NodeResponse } from "../node-request.js";
import { sendJson } from "./answer.js";
import { callerOf } from "./open-request.js";

/**
 * The handler of `GET /authorization`: the caller's roles and selectors, or 204 for an anonymous call. Give its route
 * the rule `{ optional: true }`.
 */
export function authorizationRoute(request: NodeRequest, response: NodeResponse): void {
  const allowed = ["GET", "HEAD", "OPTIONS"];
  const caller = callerOf(request);
  const isAllowed = allowed.includes(request.method ?? "");
  response.setHeader("cache-control", "no-store");
  if (isAllowed && caller) {
    const { roles, selectors } = caller.authorization;
    sendJson(response, 200, Object.keys(selectors).length === 0 ? { roles } : { roles, selectors });
    return;
  }
  if (!isAllowed) response.setHeader("allow", allowed.join(", "));
  response.statusCode = isAllowed ? 204 : 405;
  response.end();
}
