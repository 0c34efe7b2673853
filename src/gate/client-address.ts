import type { IncomingMessage } from "node:http";
import { isIP } from "node:net";
import proxyaddr from "proxy-addr";
import type { Inbound } from "../model/call.js";
import type { Pipeline } from "./pipeline.js";

/** Some proxies write `192.0.2.1:4711`, `[2001:db8::1]` or `[2001:db8::1]:4711`. */
function withoutPort(entry: string): string {
  const [, v6, v4] = /^(?:\[([^\]]+)\]|([\d.]+))(?::\d{1,5})?$/.exec(entry.trim()) ?? [];
  return v6 ?? v4 ?? entry;
}

/** The client's address: the socket's, or what `X-Forwarded-For` says as far as trusted proxies wrote it. */
export function clientAddress(request: Inbound, { settings: { isProxy }, reporter }: Pipeline): string | undefined {
  const remoteAddress = request.peerAddress();
  const forwarded = request.header("x-forwarded-for");
  let address = remoteAddress;
  if (forwarded && remoteAddress) {
    const headers = { "x-forwarded-for": forwarded.split(",").map(withoutPort).join() };
    const found =
      isProxy?.(remoteAddress, 0) &&
      proxyaddr({ socket: { remoteAddress }, headers } as unknown as IncomingMessage, isProxy);
    if (!found)
      reporter.warnOnce("ignoring X-Forwarded-For: if a proxy of yours wrote it, list that in trustedProxies");
    else if (isIP(found)) address = found;
    else reporter.warnOnce("ignoring X-Forwarded-For: a trusted proxy must write the client's IP address there");
  }
  return address?.replace(/^::ffff:(?=\d+\.)/, "");
}
