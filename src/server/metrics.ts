import { coreOf, type Gate, type GateStats } from "../gate/gate.js";
import type { Decision } from "../gate/reporter.js";
import { parseFunction } from "../options/parse.js";

type Labels = Record<string, string>;
type Description = { description: string; unit: string; advice?: { explicitBucketBoundaries: number[] } };
type Observer = (result: { observe(value: number): void }) => void;

interface Observable {
  addCallback(observer: Observer): void;
  removeCallback(observer: Observer): void;
}

/** The part of a `Meter` of @opentelemetry/api that is used, so that nobody needs that package who has no use for it. */
interface Meter {
  createCounter(name: string, options: Description): { add(value: number, labels: Labels): void };
  createHistogram(name: string, options: Description): { record(value: number, labels: Labels): void };
  createObservableCounter(name: string, options: Description): Observable;
  createObservableGauge(name: string, options: Description): Observable;
}

/** In seconds. A cached decision takes microseconds, and one that fetches keys takes a round trip. */
const BUCKETS = [0.00001, 0.00005, 0.0001, 0.0005, 0.001, 0.005, 0.01, 0.05, 0.1, 0.5, 1, 5];

const seconds = (ms: number | undefined) => (ms === undefined ? undefined : ms / 1000);

/**
 * Reports a gate's metrics to an OpenTelemetry meter until the returned function is called. Labels come from closed
 * lists and from the names of rules, never from a caller or a request.
 */
export function recordMetrics(gate: Gate, meter: Meter): () => void {
  const { reporter, settings } = coreOf(gate);
  const { observers } = reporter;
  parseFunction("recordMetrics: meter.createCounter", meter?.createCounter);
  const decisions = meter.createCounter("sallyport.decisions", { description: "Decisions made", unit: "{decision}" });
  const durations = meter.createHistogram("sallyport.decision.duration", {
    description: "Time to decide on a call's headers",
    unit: "s",
    advice: { explicitBucketBoundaries: BUCKETS },
  });
  const onDecision = ({ outcome, error, route, duration }: Decision) => {
    decisions.add(1, { outcome, ...(error && { reason: error.reason }), ...(route && { route }) });
    if (duration !== undefined) durations.record(duration / 1000, { outcome });
  };
  observers.add(onDecision);

  const observe = (
    kind: "createObservableCounter" | "createObservableGauge",
    name: string,
    unit: string,
    description: string,
    read: (stats: GateStats) => unknown,
  ) => {
    const instrument = meter[kind](`sallyport.${name}`, { description, unit });
    const observer: Observer = (result) => {
      const value = read(gate.stats());
      if (Number.isFinite(value)) result.observe(value as number);
    };
    instrument.addCallback(observer);
    return () => instrument.removeCallback(observer);
  };
  const counter = observe.bind(undefined, "createObservableCounter");
  const gauge = observe.bind(undefined, "createObservableGauge");
  const audit = settings.audit as { dropped?: unknown } | undefined;
  const stops = [
    counter("cache.hits", "{call}", "Callers found in the cache", (stats) => stats.cacheHits),
    counter("cache.misses", "{call}", "Callers not found in the cache", (stats) => stats.cacheMisses),
    counter("audit.dropped", "{event}", "Audit events that were lost", () => audit?.dropped),
    gauge("cache.size", "{caller}", "Callers in the cache", (stats) => stats.cachedCallers),
    gauge("streams.open", "{stream}", "Streams that the gate watches", (stats) => stats.openStreams),
    gauge("revocation.lag", "s", "Time since all revocations were known", (stats) => seconds(stats.revocationLag)),
    gauge("keys.age", "s", "Age of the oldest remote keys", (stats) => seconds(stats.keyAge)),
  ];
  return () => {
    observers.delete(onDecision);
    for (const stop of stops) stop();
  };
}
