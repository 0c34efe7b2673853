import { Metadata } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { type Call, REQUEST_ID_HEADER } from "../../model/call.js";
import { PROTOCOL_HEADER } from "../../transports/refusal.js";
import type { Handover } from "../handover.js";

/** What belongs to the client's own hop, and what only a proxy may say of a client. */
const OF_THE_HOP =
  /^(host|user-agent|accept-encoding|expect|http2-settings|x-grpc-web|forwarded|x[-_.](real[-_.]ip|request[-_.]id|forwarded[-_.].*))$/;
const TRACING = /^grpc-(trace|tags)-bin$/;

/** A request's headers, as the upstream gets them. */
export function metadataFor(
  { reporter }: Core,
  handover: Handover,
  call: Call,
  sent: Record<string, readonly (string | Buffer)[]>,
  authorization: string | undefined,
): Metadata {
  const metadata = new Metadata();
  for (const name in sent) {
    if (handover.isWithheld(name) || OF_THE_HOP.test(name) || (PROTOCOL_HEADER.test(name) && !TRACING.test(name)))
      continue;
    try {
      for (const value of sent[name] ?? []) {
        const kept = name === "cookie" ? handover.otherCookies(`${value}`) : value;
        if (name !== "cookie" || kept) metadata.add(name, kept);
      }
    } catch {
      reporter.warnOnce(
        "not forwarding a header that gRPC cannot carry: values must be ASCII, or base64 under a name in -bin",
      );
    }
  }
  if (authorization) metadata.set("authorization", authorization);
  metadata.set(REQUEST_ID_HEADER, call.requestId);
  const { address } = call;
  if (address) metadata.set("x-forwarded-for", address);
  return metadata;
}
