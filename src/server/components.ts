import { type Deadline, withDeadline } from "../model/deadline.js";
import { describeError } from "../model/errors.js";
import type { Logger } from "../model/logger.js";
import { parseFunction, parseText } from "../options/parse.js";
import { failureFields } from "./logging/failure.js";
import { redactText } from "./logging/redact.js";

/** A part of the service that lives as long as the server: a database pool, a consumer, a worker pool. */
export interface Component {
  /** Names it in errors, logs and the health report. */
  readonly name: string;
  /** Every component's `init` comes before any `start`. */
  init?(): unknown;
  /** The ports open after the last `start`. */
  start?(): unknown;
  /** Runs if its `init` went well, or for one without `init`, its `start`. */
  stop?(deadline: Deadline): unknown;
  /** Its health check. */
  check?(deadline: Deadline): unknown;
  /** `false` makes a failing `check` mean `DEGRADED` and not `DOWN`. */
  readonly critical?: boolean;
}

export function parseComponents(components: readonly Component[] = []): Component[] {
  if (!Array.isArray(components)) throw new TypeError("components must be a list");
  return components.map((component: Component, index) => {
    parseText(`components[${index}].name`, component?.name);
    for (const step of ["init", "start", "stop", "check"] as const) {
      if (component[step] !== undefined) parseFunction(`components[${index}].${step}`, component[step]);
    }
    return component;
  });
}

/** Names the step of start-up that failed. */
export function startFailure(what: string, cause: unknown): Error {
  return new Error(`cannot start: ${what}: ${redactText(describeError(cause))}`, { cause });
}

/** Inits and starts components in order. `begun` is given each one that must be stopped, whatever happens next. */
export async function startComponents(components: readonly Component[], begun: Set<Component>): Promise<void> {
  for (const step of ["init", "start"] as const) {
    for (const component of components) {
      try {
        await component[step]?.();
      } catch (error) {
        throw startFailure(`${step} of ${component.name} failed`, error);
      }
      if (step === "start" || component.init) begun.add(component);
    }
  }
}

/** Stops components in the order given. One that fails or hangs does not hold up the rest; their names are returned. */
export async function stopComponents(
  components: readonly Component[],
  timeout: number,
  logger: Logger,
): Promise<string[]> {
  const failed: string[] = [];
  for (const component of components) {
    try {
      await withDeadline(timeout, "CALLBACK_TIMEOUT", (deadline) => component.stop?.(deadline));
    } catch (error) {
      logger.error({ component: component.name, ...failureFields(error) }, "cannot stop");
      failed.push(component.name);
    }
  }
  return failed;
}

/** Deadlines hold no process open, so Node would exit in the middle of bounded work that has nothing else to wait on. */
export async function stayingAlive<T>(work: () => Promise<T>): Promise<T> {
  const timer = setInterval(() => {}, 60_000);
  try {
    return await work();
  } finally {
    clearInterval(timer);
  }
}
