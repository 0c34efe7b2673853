import { setMaxListeners } from "node:events";
import { Code, ConnectError } from "@connectrpc/connect";
import { Health, HealthCheckResponse_ServingStatus as Serving } from "../../../gen/grpc/health/v1/health_pb.js";
import type { Routes } from "../../transports/router.js";
import type { HealthReport } from "./report.js";

const WATCH_INTERVAL = 1000;
const MAX_NAME_LENGTH = 256;

/** Waits for the next look. `AbortSignal.any` would leave a trace of every watcher on the server's own signal. */
function pause(signals: readonly AbortSignal[]): Promise<void> {
  return new Promise((resolve) => {
    const wake = () => {
      clearTimeout(timer);
      for (const signal of signals) signal.removeEventListener("abort", wake);
      resolve();
    };
    const timer = setTimeout(wake, WATCH_INTERVAL).unref();
    for (const signal of signals) signal.addEventListener("abort", wake);
  });
}

/** `grpc.health.v1.Health`. The empty name and each service's stand for the server, and a check's for that check. */
export function healthService(
  report: () => Promise<HealthReport>,
  names: { readonly services: readonly string[]; readonly checks: readonly string[] },
  stopping: AbortSignal,
): Routes {
  setMaxListeners(0, stopping);
  const whole = () => ["", Health.typeName, ...names.services];
  const known = () => [...whole(), ...names.checks];
  const statusOf = (name: string, { status, components }: HealthReport) => {
    if (!known().includes(name)) return Serving.SERVICE_UNKNOWN;
    const isServing = whole().includes(name) ? status !== "DOWN" : components[name]?.status === "UP";
    return isServing ? Serving.SERVING : Serving.NOT_SERVING;
  };
  return (router) =>
    router.service(Health, {
      async check({ service }) {
        if (!known().includes(service)) throw new ConnectError("no such service", Code.NotFound);
        return { status: statusOf(service, await report()) };
      },
      async list() {
        const result = await report();
        return { statuses: Object.fromEntries(known().map((name) => [name, { status: statusOf(name, result) }])) };
      },
      async *watch({ service }, { signal }) {
        // Anyone may ask, and the name is held for as long as the stream.
        if (service.length > MAX_NAME_LENGTH) throw new ConnectError("the name is too long", Code.InvalidArgument);
        let sent: Serving | undefined;
        while (!signal.aborted) {
          const status = statusOf(service, await report());
          if (status === sent) await pause([signal, stopping]);
          else yield { status };
          sent = status;
        }
      },
    });
}
