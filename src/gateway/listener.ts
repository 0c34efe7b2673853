import { setTimeout as sleep } from "node:timers/promises";
import type { Core } from "../gate/core.js";
import { parseText } from "../options/parse.js";
import type { Component } from "../server/components.js";
import { parsePort } from "../server/options.js";
import { LINGER, Port, type Protocols } from "../server/ports/port.js";
import { parseTls, type TlsOptions } from "../server/ports/tls.js";

/** Where a proxy asks. Whoever can reach it gets service tokens for the credentials that they hold. */
export interface ListenOptions {
  /** 0 picks a free one. */
  readonly port: number;
  /** Default `"127.0.0.1"`. */
  readonly host?: string;
  readonly tls?: TlsOptions;
}

/** A port for a proxy's checks. Put it among the `components` of `serve`, or start it yourself. */
export interface Listener extends Component {
  start(): Promise<void>;
  stop(): Promise<void>;
  /** Such as `127.0.0.1:9091`, once it has started. */
  readonly address: string | undefined;
}

export const HEADER_TIMEOUT = 10_000;

export function createListener({ settings: { logger } }: Core, protocols: Protocols, options: ListenOptions): Listener {
  const { name } = protocols;
  const number = parsePort(`${name}: port`, options.port);
  const host = parseText(`${name}: host`, options.host ?? "127.0.0.1");
  const tls = options.tls === undefined ? undefined : parseTls(options.tls);
  const port = new Port(protocols, { host, tls, logger, headerTimeout: HEADER_TIMEOUT });
  const listener = {
    name,
    address: undefined as string | undefined,
    async start() {
      listener.address = (await port.listen(number)).address;
      logger.info({ [name]: listener.address }, "listening");
    },
    async stop() {
      port.close();
      for (let waited = 0; !port.isEmpty && waited < LINGER; waited += 20) await sleep(20);
      port.destroy();
    },
  };
  return listener;
}
