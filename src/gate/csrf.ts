import type { Inbound } from "../model/call.js";
import { AuthError } from "../model/errors.js";
import type { AllowedOrigins } from "../options/origins.js";

/**
 * Refuses a write that a page of another origin made a browser send. Browsers name the origin of every write, in
 * `Sec-Fetch-Site` or `Origin`; a request with neither is not a browser's, and holds its credential of its own accord.
 */
export function refuseCrossOrigin(request: Inbound, trusted: AllowedOrigins): void {
  const isRead = request.verb === "GET" || request.verb === "HEAD" || request.verb === "OPTIONS";
  // A WebSocket opens with a GET, and no same-origin rule covers it.
  if (isRead && request.header("upgrade") === undefined) return;
  const origin = request.header("origin");
  if (origin !== undefined && trusted.has(origin)) return;
  const site = request.header("sec-fetch-site");
  const isOwn =
    site === undefined
      ? origin === undefined || (URL.canParse(origin) && new URL(origin).host === request.host())
      : site === "same-origin" || site === "none";
  if (!isOwn) throw new AuthError("CSRF_REJECTED");
}
