// The headers of a forwarded call.
import { Code, ConnectError } from "@connectrpc/connect";
import { Metadata } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { type Call, REQUEST_ID_HEADER } from "../../model/call.js";
import type { Handover } from "../handover.js";

/** What belongs to one hop's protocol, in either direction. */
const OF_THE_HOP =
  /^(grpc-(?!(trace|tags|status-details)-bin$|retry-pushback-ms$).*|connect-.*|content-(type|length|encoding)|accept-encoding|trailer|te|date|(proxy-)?connection|keep-alive|transfer-encoding|upgrade|http2-settings)$/;
/** What is about the client's own request to us, and what only a proxy may say of a client. */
const NOT_THE_CLIENTS =
  /^(host|user-agent|expect|x-grpc-web|forwarded|x[-_.](real[-_.]ip|request[-_.]id|forwarded[-_.].*))$/;

/** Commas make many values of one `-bin` header, and Node's servers take 128 in all. */
const MAX_VALUES = 100;
/** What HPACK counts for each field beside its text, and room for the ten that grpc-js adds, but for the path's text. */
const [PER_FIELD, OF_GRPC_JS] = [32, 768];

/** A server may fail every call on the connection over a request that is too large for it, so none is sent. */
export function assertFits({ reporter }: Core, metadata: Metadata, path: string, maxBytes: number): Metadata {
  let [values, bytes] = [0, OF_GRPC_JS + path.length];
  const fields = metadata.toJSON();
  for (const name in fields) {
    for (const value of fields[name] ?? []) {
      values++;
      bytes += PER_FIELD + name.length + (typeof value === "string" ? value.length : Math.ceil(value.length / 3) * 4);
    }
  }
  if (values <= MAX_VALUES && bytes <= maxBytes) return metadata;
  reporter.warnOnce("refusing calls whose headers, with our token, are over an upstream's maxHeaderBytes, or over 100");
  throw new ConnectError("the headers are too large", Code.ResourceExhausted);
}

export function withoutHop(metadata: Metadata): Metadata {
  for (const name in metadata.toJSON()) if (OF_THE_HOP.test(name)) metadata.remove(name);
  return metadata;
}

/** A request's headers, as the upstream gets them. */
export function metadataFor(
  { reporter }: Core,
  handover: Handover,
  call: Call,
  sent: Record<string, readonly (string | Buffer)[]>,
  authorization: string | undefined,
): Metadata {
  const metadata = new Metadata();
  const skip = () =>
    reporter.warnOnce(
      "not forwarding a header or a cookie that gRPC cannot carry: it must be ASCII, or under a name in -bin",
    );
  const isAscii = (pair: string) => /^[ -~]*$/.test(pair) || skip();
  for (const name of Object.keys(sent)) {
    if (handover.isWithheld(name) || OF_THE_HOP.test(name) || NOT_THE_CLIENTS.test(name)) continue;
    for (const value of sent[name] ?? []) {
      const kept =
        name === "cookie" ? handover.otherCookies(`${value}`).split(";").filter(isAscii).join(";").trim() : value;
      try {
        if (name !== "cookie" || kept) metadata.add(name, kept);
      } catch {
        skip();
      }
    }
  }
  if (authorization) metadata.set("authorization", authorization);
  metadata.set(REQUEST_ID_HEADER, call.requestId);
  const { address } = call;
  if (address) metadata.set("x-forwarded-for", address);
  return metadata;
}
