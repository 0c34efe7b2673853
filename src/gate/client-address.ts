import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import proxyaddr from "proxy-addr";
import type { Inbound } from "../model/call.js";
import type { Settings } from "./options.js";

/** The client's address: the socket's, or what `X-Forwarded-For` says as far as trusted proxies wrote it. */
export function clientAddress(request: Inbound, isProxy: Settings["isProxy"]): string | undefined {
  const remoteAddress = request.peerAddress();
  const headers = { "x-forwarded-for": request.header("x-forwarded-for") };
  const forwarded = isProxy && proxyaddr({ socket: { remoteAddress }, headers } as unknown as IncomingMessage, isProxy);
  return (forwarded && isIP(forwarded) ? forwarded : remoteAddress)?.replace(/^::ffff:(?=\d+\.)/, "");
}
