// The connection to one upstream, and calls on it in bytes.
import { createPrivateKey, X509Certificate } from "node:crypto";
import type { DescMethod } from "@bufbuild/protobuf";
import { Channel, connectivityState, credentials, Metadata, type StatusObject, status } from "@grpc/grpc-js";
import type { Core } from "../../gate/core.js";
import { AuthError } from "../../model/errors.js";
import { checkOptions, parseCount, parseText } from "../../options/parse.js";
import { pathOf } from "../../policy/rulebook.js";
import { relayed } from "../../server/codes.js";
import { DEFAULT_MAX_MESSAGE_BYTES } from "../../server/http/router.js";
import { asText, read } from "../../server/ports/tls.js";
import { streamsInput } from "../../server/ports/web-request.js";
import { refusalStatus } from "../../transports/grpc/status.js";
import { PROTOCOL_HEADER } from "../../transports/refusal.js";
import { cancelByResetAlone, deferFailure, streamOf } from "./http2-stream.js";

/** TLS to an upstream. Certificates and keys are PEM text. */
export interface UpstreamTls {
  /** The authorities to trust. Default: the system's. */
  readonly ca?: string | Buffer;
  /** For mutual TLS, with `key`. */
  readonly cert?: string | Buffer;
  readonly key?: string | Buffer;
  /** The name that the upstream's certificate must have. Default: the host of `address`. */
  readonly serverName?: string;
}

/** Where an upstream is. */
export interface UpstreamOptions {
  /** `host:port`, or `unix:` and a path. */
  readonly address: string;
  /** Default: none. */
  readonly tls?: UpstreamTls;
  /** The largest message of an answer. Default 4 MiB. */
  readonly maxMessageBytes?: number;
}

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

function credentialsOf(tls: UpstreamTls | undefined) {
  if (tls === undefined) return credentials.createInsecure();
  checkOptions("forward: tls", tls, ["ca", "cert", "key", "serverName"]);
  const [ca, key, cert] = [tls.ca, tls.key, tls.cert].map((pem) =>
    pem === undefined ? null : Buffer.from(`${asText(pem)}`),
  );
  if (ca) read("forward: tls.ca must be certificates in PEM", () => new X509Certificate(ca));
  if (cert || key) {
    const certificate = read("forward: tls.cert must be a certificate in PEM", () => new X509Certificate(cert ?? ""));
    const privateKey = read("forward: tls.key must be a private key in PEM", () => createPrivateKey(key ?? ""));
    if (!certificate.checkPrivateKey(privateKey)) throw new TypeError("forward: tls.key is not the key of tls.cert");
  }
  return credentials.createSsl(ca, key, cert);
}

/** Takes out what belongs to the hop, and not to the call. */
function withoutProtocol(metadata: Metadata): Metadata {
  for (const name in metadata.toJSON()) if (PROTOCOL_HEADER.test(name) && !name.endsWith("-bin")) metadata.remove(name);
  return metadata;
}

export class Upstream {
  readonly #channel: Channel;
  readonly #address: string;
  readonly #core: Core;
  #isStreamHidden = false;

  constructor(core: Core, { address, tls, maxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES }: UpstreamOptions) {
    if (!/^(unix:\S+|([\w.-]+|\[[\da-f:.]+\]):\d{1,5})$/i.test(parseText("forward: address", address))) {
      throw new TypeError('forward: address must look like "orders:9000"');
    }
    const channelCredentials = credentialsOf(tls);
    const name = tls?.serverName === undefined ? undefined : parseText("forward: tls.serverName", tls.serverName);
    this.#core = core;
    this.#address = address;
    this.#channel = new Channel(address.startsWith("unix:") ? address : `dns:${address}`, channelCredentials, {
      "grpc.max_receive_message_length": parseCount("forward: maxMessageBytes", maxMessageBytes),
      "grpc.initial_reconnect_backoff_ms": 100,
      "grpc.max_reconnect_backoff_ms": 2000,
      "grpc.dns_min_time_between_resolutions_ms": 2000,
      // Servers take more frequent pings for abuse.
      "grpc.keepalive_time_ms": 310_000,
      // This is also how a channel that a reload has replaced comes to close.
      "grpc.client_idle_timeout_ms": 300_000,
      // Neither the environment nor a DNS record may send calls elsewhere, or repeat them.
      "grpc.enable_http_proxy": 0,
      "grpc.service_config_disable_resolution": 1,
      "grpc.enable_channelz": 0,
      ...(name && { "grpc.ssl_target_name_override": name, "grpc.default_authority": name }),
    });
  }

  call(method: DescMethod, metadata: Metadata, deadline: number, listener: UpstreamListener): UpstreamCall {
    const call = this.#channel.createCall(pathOf(method), deadline, null, null, null);
    const { cancelWithStatus } = call;
    const isUpload = streamsInput(method);
    let realCode: (() => number | undefined) | undefined;
    let isAnswered = false;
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
    const isReady = () => this.#channel.getConnectivityState(false) === connectivityState.READY;
    const giveUp = () =>
      streamOf(call) || isReady() || isAnswered || call.cancelWithStatus(status.UNAVAILABLE, "it does not connect");
    const connecting = isReady() ? undefined : setTimeout(giveUp, CONNECT_TIMEOUT).unref();
    call.start(metadata, {
      onReceiveMetadata: (headers) => {
        isAnswered = true;
        const stream = streamOf(call);
        this.#isStreamHidden ||= !stream;
        if (stream && isUpload) cancelByResetAlone(stream);
        if (stream && method.methodKind !== "unary") realCode = deferFailure(stream);
        listener.headers(withoutProtocol(headers));
      },
      onReceiveMessage: listener.message,
      onReceiveStatus: (result) => {
        isOver = true;
        clearTimeout(connecting);
        const code = (result.code === status.OK && realCode?.()) || result.code;
        // An answer of trailers alone has a content type among them.
        const isOwn =
          code === result.code &&
          result.metadata.get("content-type").length === 0 &&
          (!isAnswered || result.details === "Connection dropped");
        listener.end(this.#statusFor({ ...result, code }, isOwn, deadline));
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
  #statusFor({ code, details, metadata }: StatusObject, isOwn: boolean, deadline: number): StatusObject {
    if (code === status.UNAVAILABLE && isOwn) {
      this.#core.reporter.warnSparingly(
        this.#address,
        { address: this.#address, cause: details },
        "cannot reach an upstream",
      );
      return refusalStatus(new AuthError("UPSTREAM_UNAVAILABLE"), true);
    }
    // A timer may fire a moment early.
    if (code === status.DEADLINE_EXCEEDED && Date.now() + 5 >= deadline)
      return { code, details: "Deadline exceeded", metadata: new Metadata() };
    relayed.add(metadata);
    return { code, details, metadata: withoutProtocol(metadata) };
  }
}
