// Some habits of grpc-js's client would make a proxy unfaithful, and it has no option for them. They are mended at a
// call's HTTP/2 stream, which is reached through private fields. test/gateway/forward.test.ts shows each on the wire.
import type { ClientHttp2Stream, IncomingHttpHeaders } from "node:http2";

/** Each layer of a call has a `child`, but for the one that retries. */
interface Layer {
  readonly child?: Layer | null;
  readonly underlyingCalls?: readonly { readonly call: Layer }[];
  readonly http2Stream?: ClientHttp2Stream;
  readonly decoder?: { readonly readState?: number };
}

function lowest(call: Layer | null | undefined): Layer | undefined {
  return !call || call.http2Stream ? (call ?? undefined) : lowest(call.child ?? call.underlyingCalls?.at(-1)?.call);
}

/** The stream of a call's latest attempt, once there is one. */
export const streamOf = (call: object): ClientHttp2Stream | undefined => lowest(call)?.http2Stream;

const dropped = new WeakSet<object>();

/** grpc-js reports a status as if all had come, after a message that never ended, or that a reset has dropped. */
export function isIncomplete(call: object): boolean {
  const { decoder, http2Stream } = lowest(call) ?? {};
  return Boolean(decoder?.readState || dropped.has(http2Stream as object));
}

/** To cancel, grpc-js closes the stream, and Node ends the request before it resets it. An upload would look complete. */
export function cancelByResetAlone(stream: ClientHttp2Stream): void {
  // Node resets with CANCEL for an error of this name.
  stream.close = () => void stream.destroy(new DOMException("the call was cut", "AbortError"));
}

/**
 * When a stream fails, grpc-js drops the messages that have not been read yet. So it is told that all went well, and the
 * result gives the real code once it has delivered them.
 */
export function deferFailure(stream: ClientHttp2Stream): () => number | undefined {
  let code: number | undefined;
  stream.prependListener("trailers", (trailers: IncomingHttpHeaders) => {
    if (!/^\d\d?$/.test(`${trailers["grpc-status"]}`)) return;
    code = Number(trailers["grpc-status"]);
    trailers["grpc-status"] = "0";
    // After a reset Node drops what is unread, and grpc-js would wait for its end for good.
    stream.prependListener("close", () => {
      if (stream.readableLength > 0) dropped.add(stream);
      if (!stream.readableEnded) stream.emit("end");
    });
  });
  return () => code;
}
