// The connections to one upstream.
import { createPrivateKey, hash, X509Certificate } from "node:crypto";
import { Channel, type ChannelOptions, credentials } from "@grpc/grpc-js";
import { checkOptions, parseCount, parseText } from "../../options/parse.js";
import { DEFAULT_MAX_MESSAGE_BYTES } from "../../server/http/router.js";
import { asText, read } from "../../server/ports/tls.js";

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

const CHANNEL: ChannelOptions = {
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
  "grpc.use_local_subchannel_pool": 1,
};

/**
 * Servers close a connection that resets too many streams, Node's at 1,000. Clients share ours, so one who cancels a lot
 * would end everyone's calls. A connection therefore carries no more calls than it could reset within this bound.
 */
const MAX_RESETS = 500;

/** A call's share of a connection. */
export interface Lease {
  readonly channel: Channel;
  release(wasReset: boolean): void;
}

const pools = new WeakMap<object, Map<string, () => Lease>>();

/** One `owner` gets the same connections for the same options, so a reload opens none. */
export function connectionsTo(owner: object, options: UpstreamOptions): () => Lease {
  const known = pools.get(owner) ?? new Map<string, () => Lease>();
  const key = hash("sha256", JSON.stringify([options.address, options.tls, options.maxMessageBytes]));
  const lease = known.get(key) ?? createPool(options);
  pools.set(owner, known.set(key, lease));
  return lease;
}

function createPool({ address, tls, maxMessageBytes = DEFAULT_MAX_MESSAGE_BYTES }: UpstreamOptions): () => Lease {
  const [, path, port] =
    /^(?:(unix:\S+)|(?:[\w.-]+|\[[\da-f:.]+\]):(\d+))$/i.exec(parseText("forward: address", address)) ?? [];
  if (!path && !(Number(port) > 0 && Number(port) < 65_536))
    throw new TypeError('forward: address must look like "orders:9000"');
  const channelCredentials = credentialsOf(tls);
  const name = tls?.serverName === undefined ? undefined : parseText("forward: tls.serverName", tls.serverName);
  const options = {
    ...CHANNEL,
    "grpc.max_receive_message_length": parseCount("forward: maxMessageBytes", maxMessageBytes),
    ...(name && { "grpc.ssl_target_name_override": name, "grpc.default_authority": name }),
  };
  const pool: { channel: Channel; open: number; resets: number }[] = [];
  return () => {
    const found = pool.find(({ open, resets }) => open + resets < MAX_RESETS && resets < MAX_RESETS / 2);
    const one = found ?? {
      channel: new Channel(path ?? `dns:${address}`, channelCredentials, options),
      open: 0,
      resets: 0,
    };
    if (!found) pool.push(one);
    one.open++;
    return {
      channel: one.channel,
      release(wasReset) {
        if (wasReset) one.resets++;
        if (--one.open > 0 || one.resets < MAX_RESETS / 2) return;
        pool.splice(pool.indexOf(one), 1);
        one.channel.close();
      },
    };
  };
}
