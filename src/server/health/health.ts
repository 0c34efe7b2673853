import { coreOf, type Gate } from "../../gate/gate.js";
import { type Deadline, withDeadline } from "../../model/deadline.js";
import { AuthError } from "../../model/errors.js";
import { type Logger, parseLogger } from "../../model/logger.js";
import {
  checkOptions,
  type Duration,
  parseDuration,
  parseEntries,
  parseFlag,
  parseFunction,
  parseTexts,
  parseTimeout,
} from "../../options/parse.js";
import { sendJson } from "../../transports/http/answer.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import type { Routes } from "../../transports/router.js";
import { isCommitted } from "../http/respond.js";
import { failureFields } from "../logging/failure.js";
import type { ComponentHealth, HealthReport } from "./report.js";
import { healthService } from "./service.js";

/** Fails by throwing, by rejecting or by giving `false`. */
type Probe = (deadline: Deadline) => unknown;

/** A failing check takes the server `DOWN`, unless `critical` is false, when it is only `DEGRADED`. */
export type HealthCheck = Probe | { readonly check: Probe; readonly critical?: boolean };

/** Options of `createHealth`. */
export interface HealthOptions {
  /** Brings the checks of its store and of its key sets. */
  readonly gate?: Gate;
  /** By the name that the report shows to anyone who may read it. */
  readonly checks?: Readonly<Record<string, HealthCheck>>;
  /** The full names of the RPC services that `grpc.health.v1` answers for. */
  readonly services?: readonly string[];
  /** For each check. Default `"5s"`. */
  readonly timeout?: Duration;
  /** How long a report is reused. Default `"1s"`. */
  readonly cacheFor?: Duration;
  /** Told why a check fails, and when it passes again. */
  readonly logger?: Logger;
}

/** Health checks, and the two ways of asking for them. */
export interface Health {
  /** Runs the checks in parallel. Those who ask at the same time share one run. */
  report(): Promise<HealthReport>;
  /** The handler of `GET /health`. */
  handler(request: NodeRequest, response: NodeResponse): Promise<void>;
  /** `grpc.health.v1.Health`, for Connect or `addRoutes`. */
  readonly routes: Routes;
  /** Reports `DOWN` from now on, and runs no more checks. */
  unready(): void;
}

function gateChecks(gate: Gate): [string, HealthCheck][] {
  const { store, authenticators, failOpen, maxRevocationLag } = coreOf(gate).settings;
  const checkStore = async () => {
    await store.check();
    // A store can answer while its feed is stuck, and the gate refuses every caller then too.
    if (gate.stats().revocationLag > maxRevocationLag) throw new AuthError("REVOCATIONS_UNAVAILABLE");
  };
  const isAlone = authenticators.length === 1;
  const keys = authenticators.flatMap((one, index): [string, HealthCheck][] => {
    // An authenticator's own name is often its issuer's address, which is not for everyone to read.
    const name = isAlone ? "keys" : `keys:${index}`;
    // One issuer's outage must not turn away the callers of the others.
    return one.check ? [[name, { check: () => one.check?.(), critical: isAlone }]] : [];
  });
  return [["store", { check: checkStore, critical: !failOpen }], ...keys];
}

function parseChecks(options: HealthOptions): Map<string, { check: Probe; critical: boolean }> {
  const checks = new Map<string, { check: Probe; critical: boolean }>();
  const own = parseEntries("health: checks", options.checks);
  for (const [name, given] of [...(options.gate === undefined ? [] : gateChecks(options.gate)), ...own]) {
    const label = `health: checks.${name}`;
    if (name === "" || checks.has(name)) throw new TypeError(`${label}: that name is taken`);
    const init = typeof given === "function" ? { check: given } : given;
    checkOptions(label, init, ["check", "critical"]);
    const critical = parseFlag(`${label}.critical`, init.critical, true);
    checks.set(name, { check: parseFunction(`${label}.check`, init.check), critical });
  }
  return checks;
}

const EVICTING: ComponentHealth = { status: "DEGRADED", latencyMs: 0, failure: "error" };
const UNREADY: HealthReport = { status: "DOWN", components: {} };

/** Creates health checks. Nothing runs until someone asks. */
export function createHealth(options: HealthOptions = {}): Health {
  checkOptions("health", options, ["gate", "checks", "services", "timeout", "cacheFor", "logger"]);
  const checks = parseChecks(options);
  const timeout = parseTimeout("health: timeout", options.timeout ?? "5s");
  const cacheFor = parseDuration("health: cacheFor", options.cacheFor ?? "1s", { min: 0 });
  const logger = parseLogger("health: logger", options.logger);
  const failing = new Set<string>();
  const stopping = new AbortController();
  let latest: Promise<HealthReport> | undefined;
  let staleAt = 0;

  async function run(name: string, check: Probe, critical: boolean): Promise<ComponentHealth> {
    const startedAt = performance.now();
    const latency = () => Math.round((performance.now() - startedAt) * 100) / 100;
    let deadline: Deadline | undefined;
    try {
      const result = await withDeadline(timeout, "CALLBACK_TIMEOUT", (given) => {
        deadline = given;
        return check(given);
      });
      if (result === false) throw new Error("the check gave false");
      if (failing.delete(name)) logger.info({ check: name }, "health check passes again");
      return { status: "UP", latencyMs: latency() };
    } catch (error) {
      const failure = deadline?.signal.aborted ? "timeout" : "error";
      if (!failing.has(name)) logger.warn({ check: name, failure, ...failureFields(error) }, "health check fails");
      failing.add(name);
      return { status: critical ? "DOWN" : "DEGRADED", latencyMs: latency(), failure };
    }
  }

  async function runAll(): Promise<HealthReport> {
    staleAt = Number.POSITIVE_INFINITY;
    const results = await Promise.all(
      [...checks].map(async ([name, { check, critical }]) => [name, await run(name, check, critical)] as const),
    );
    staleAt = performance.now() + cacheFor;
    // It has no check of its own: the gate learns of it as it follows the store, and has logged the cause.
    if (options.gate && coreOf(options.gate).revocations.isEvicting) results.push(["store:eviction", EVICTING]);
    const worst = (["DOWN", "DEGRADED"] as const).find((bad) => results.some(([, { status }]) => status === bad));
    return { status: worst ?? "UP", components: Object.fromEntries(results) };
  }

  async function report(): Promise<HealthReport> {
    if (!stopping.signal.aborted && performance.now() >= staleAt) latest = runAll();
    const result = stopping.signal.aborted ? undefined : await latest;
    return result && !stopping.signal.aborted ? result : UNREADY;
  }

  const names = { services: parseTexts("health: services", options.services), checks: [...checks.keys()] };
  const health: Health = {
    report,
    async handler(_request, response) {
      const result = await report();
      if (isCommitted(response)) return;
      response.setHeader("cache-control", "no-store");
      sendJson(response, result.status === "DOWN" ? 503 : 200, result);
    },
    routes: healthService(report, names, stopping.signal),
    unready: () => stopping.abort(),
  };
  namesOf.set(health, names);
  return health;
}

const namesOf = new WeakMap<Health, { services: readonly string[] }>();

/** Changes the services that `grpc.health.v1` answers for. */
export function answerFor(health: Health, services: readonly string[]): void {
  Object.assign(namesOf.get(health) ?? {}, { services });
}
