import { setImmediate as nextTurn, setTimeout as sleep } from "node:timers/promises";
import { coreOf, type Gate } from "../gate/gate.js";
import { type Assembly, assemble } from "./assemble.js";
import { type Component, startComponents, startFailure, stayingAlive, stopComponents } from "./components.js";
import { parseServeSettings, type ServeOptions } from "./options.js";
import { drain } from "./ports/drain.js";

/** A server that is listening. */
export interface RunningServer {
  readonly httpPort: number;
  /** Such as `http://127.0.0.1:8080`. */
  readonly httpUrl: string;
  /** `undefined` with `grpcPort: false`. */
  readonly grpcPort: number | undefined;
  /** Such as `127.0.0.1:50051`. */
  readonly grpcAddress: string | undefined;
  /** Shuts down as on SIGTERM, without exiting. It takes every step, and then rejects if any of them failed. */
  stop(): Promise<void>;
}

const SIGNALS = ["SIGTERM", "SIGINT"] as const;

/**
 * Starts components, waits for the gate, and serves the same routes on grpc-js and on Connect, with HTTP routes beside
 * them. If any step fails, what had started is stopped, and it rejects with an error that names the step.
 */
export async function serve(options: ServeOptions): Promise<RunningServer> {
  return (await startServer(options)).server;
}

/** `serve`, with a way to change its routes. */
export async function startServer(
  options: ServeOptions,
): Promise<{ server: RunningServer; replace: Assembly["replace"] }> {
  const settings = parseServeSettings(options);
  const { gate } = options;
  const { logger, components } = settings;
  const begun = new Set<Component>();
  let assembly: Assembly | undefined;
  let stopped: Promise<void> | undefined;

  async function shutDown(delay: number): Promise<string[]> {
    if (assembly) {
      const { web, grpc, health, inFlight } = assembly;
      health?.unready();
      await sleep(delay, undefined, { ref: false });
      const cut = await drain(grpc ? [web, grpc] : [web], inFlight, settings.drainTimeout);
      if (cut > 0) logger.warn({ requests: cut }, "ended requests that outlasted the drain");
    }
    // The gate comes first, since the audit trail may write through a component.
    const parts = [{ name: "gate", stop: () => gate.close() }, ...components.filter((one) => begun.has(one)).reverse()];
    // A part may record events as it stops, and the next one may be what they are written through.
    const flush = auditFlush(gate);
    const steps = parts.flatMap((part) => [part, flush]);
    return [...new Set(await stopComponents(steps, settings.stopTimeout, logger))];
  }

  function stop(): Promise<void> {
    if (stopped) return stopped;
    const stopping: Promise<void> = stayingAlive(async () => {
      // From here on, a second signal ends the process at once.
      for (const signal of SIGNALS) process.off(signal, onSignal);
      logger.info({}, "stopping");
      const failed = await shutDown(settings.shutdownDelay);
      if (failed.length > 0) throw new Error(`cannot stop ${failed.join(", ")}; the log says why`);
      logger.info({}, "stopped");
    }).finally(() => shutdowns.delete(stopping));
    shutdowns.add(stopping);
    stopped = stopping;
    return stopping;
  }

  function onSignal(): void {
    exitAfter(stop());
  }

  try {
    assembly = assemble(options, settings);
    // Components come before the gate, whose store may be one of them.
    await startComponents(components, begun);
    await stayingAlive(() => gate.ready()).catch((error) => {
      throw startFailure("the gate is not ready", error);
    });
    const web = await assembly.web.listen(settings.httpPort);
    const grpc = await assembly.grpc?.listen(settings.grpcPort as number);
    const httpUrl = `${settings.tls ? "https" : "http"}://${web.address}`;
    if (settings.signals) for (const signal of SIGNALS) process.on(signal, onSignal);
    logger.info({ http: httpUrl, grpc: grpc?.address }, "listening");
    const server = { httpPort: web.port, httpUrl, grpcPort: grpc?.port, grpcAddress: grpc?.address, stop };
    return { server, replace: assembly.replace };
  } catch (error) {
    await stayingAlive(() => shutDown(0));
    throw error;
  }
}

/** Flushes the gate's audit trail, as a step of a shutdown. One flush that hangs is waited for only once. */
function auditFlush(gate: Gate): Component {
  const { audit } = coreOf(gate).settings;
  let isFlushing = false;
  return {
    name: "audit",
    async stop() {
      if (!audit || isFlushing) return;
      isFlushing = true;
      try {
        // Work that was aborted a moment ago gets to record its end.
        await nextTurn();
        await audit.flush?.();
      } finally {
        isFlushing = false;
      }
    },
  };
}

/** Those in progress in this process, whether a signal or `stop()` began them. */
const shutdowns = new Set<Promise<void>>();

/** The process must not exit under a server that is slower to stop. */
async function exitAfter(own: Promise<void>): Promise<void> {
  // The signal's other listeners run first.
  await undefined;
  const results = await Promise.allSettled([own, ...shutdowns]);
  process.exit(results.some(({ status }) => status === "rejected") ? 1 : 0);
}
