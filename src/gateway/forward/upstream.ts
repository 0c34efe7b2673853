// Calls to one upstream, in bytes.
import type { DescMethod } from "@bufbuild/protobuf";
import { connectivityState, Metadata, type StatusObject, status } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { AuthError } from "../../model/errors.js";
import { pathOf } from "../../policy/rulebook.js";
import { relayed } from "../../server/codes.js";
import { refusalStatus } from "../../transports/grpc/status.js";
import { streamsInput } from "../../transports/method-kind.js";
import { connectionsTo, type Lease, type UpstreamOptions } from "./connections.js";
import { cancelByResetAlone, deferFailure, isIncomplete, streamOf } from "./http2-stream.js";
import { withoutHop } from "./metadata.js";

/** One call. It reads a message, and takes one, only when it is asked to. */
export interface UpstreamCall {
  send(message: Buffer, written: () => void): void;
  halfClose(): void;
  read(): void;
  cancel(): void;
}

export interface UpstreamListener {
  headers(metadata: Metadata): void;
  message(bytes: Buffer): void;
  end(result: StatusObject): void;
}

/** A host that drops packets would keep calls waiting for minutes. */
const CONNECT_TIMEOUT = 5000;

/** To cancel, a Node client ends its upload and resets it a moment later. So an end waits this long for a reset. */
const RESET_GRACE = 20;

/** The codes that grpc-js gives a call by itself, some of them for an HTTP status. */
const MADE_UP: readonly status[] = [1, 2, 4, 7, 8, 12, 13, 14, 16];

export class Upstream {
  readonly #lease: () => Lease;
  readonly #address: string;
  readonly #core: Core;
  #isStreamHidden = false;

  constructor(core: Core, options: UpstreamOptions) {
    this.#lease = connectionsTo(core, options);
    this.#address = options.address;
    this.#core = core;
  }

  call(method: DescMethod, metadata: Metadata, deadline: number, listener: UpstreamListener): UpstreamCall {
    const { channel, release } = this.#lease();
    const call = channel.createCall(pathOf(method), deadline, null, null, null);
    const { cancelWithStatus } = call;
    const isUpload = streamsInput(method);
    let sentCode: (() => number | undefined) | undefined;
    let isOver = false;
    if (isUpload) {
      // grpc-js calls this itself at the deadline.
      call.cancelWithStatus = (...why) => {
        isOver = true;
        const stream = streamOf(call);
        if (stream) cancelByResetAlone(stream);
        cancelWithStatus.apply(call, why);
      };
    }
    const isReady = () => channel.getConnectivityState(false) === connectivityState.READY;
    const giveUp = () =>
      streamOf(call) || isReady() || call.cancelWithStatus(status.UNAVAILABLE, "it does not connect");
    const connecting = isReady() ? undefined : setTimeout(giveUp, CONNECT_TIMEOUT).unref();
    call.start(metadata, {
      onReceiveMetadata: (headers) => {
        const stream = streamOf(call);
        this.#isStreamHidden ||= !stream;
        if (stream && isUpload) cancelByResetAlone(stream);
        sentCode = stream && deferFailure(stream);
        listener.headers(withoutHop(headers));
      },
      onReceiveMessage: listener.message,
      onReceiveStatus: (result) => {
        isOver = true;
        clearTimeout(connecting);
        // After trailers that were deferred, any failure is grpc-js's own. An answer of trailers alone has a content type.
        const isSent = !MADE_UP.includes(result.code) || result.metadata.get("content-type").length > 0;
        const code = (result.code === status.OK && sentCode?.()) || result.code;
        release(!isSent && streamOf(call) !== undefined);
        if (code === status.OK && isIncomplete(call))
          listener.end(own(status.INTERNAL, "the upstream's answer was cut short"));
        else if (!isSent) listener.end(this.#failure(result));
        else {
          relayed.add(result.metadata);
          listener.end({ code, details: result.details, metadata: withoutHop(result.metadata) });
        }
      },
    });
    if (isUpload && this.#isStreamHidden)
      call.cancelWithStatus(status.UNAVAILABLE, "this version of grpc-js cannot cut an upload");
    const halfClose = () => void (isOver || call.halfClose());
    return {
      send: (message, written) => call.sendMessageWithContext({ callback: written }, message),
      halfClose: () => (isUpload ? void setTimeout(() => setImmediate(halfClose), RESET_GRACE) : halfClose()),
      read: () => call.startRead(),
      cancel: () => call.cancelWithStatus(status.CANCELLED, "the call was cancelled"),
    };
  }

  /** The statuses that grpc-js makes up name addresses, which are for the log alone. */
  #failure({ code, details }: StatusObject): StatusObject {
    if (code === status.DEADLINE_EXCEEDED) return own(code, "Deadline exceeded");
    if (code === status.CANCELLED) return own(code, "the call was cancelled");
    const fields = { address: this.#address, cause: details };
    this.#core.reporter.warnSparingly(`${this.#address} ${code}`, fields, "a call to an upstream broke off");
    if (code === status.UNAVAILABLE) return refusalStatus(new AuthError("UPSTREAM_UNAVAILABLE"), true);
    return own(
      code,
      code === status.RESOURCE_EXHAUSTED ? "a message or its headers are too large" : "the upstream broke the call off",
    );
  }
}

function own(code: status, details: string): StatusObject {
  const metadata = new Metadata();
  relayed.add(metadata);
  return { code, details, metadata };
}
