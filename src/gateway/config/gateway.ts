// `sallyport gateway`: checks a file, starts from it, and reloads it.
import { accessSync, constants, existsSync } from "node:fs";
import { dirname } from "node:path";
import { isDeepStrictEqual } from "node:util";
import { fileProblem } from "../../cli/input.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { replaceRules } from "../../gate/replace-rules.js";
import { withDeadline } from "../../model/deadline.js";
import { describeError } from "../../model/errors.js";
import type { Logger } from "../../model/logger.js";
import type { Route } from "../../policy/rulebook.js";
import { assemble } from "../../server/assemble.js";
import { type Component, stayingAlive } from "../../server/components.js";
import { createLogger } from "../../server/logging/logger.js";
import { parseServeSettings } from "../../server/options.js";
import { type RunningServer, startServer } from "../../server/serve.js";
import { describeBehind } from "../check.js";
import { build, listenersIn } from "./build.js";
import type { ConfigurationFile, Section } from "./file.js";
import { type Environment, readConfiguration } from "./read.js";

/** A problem with the methods' rules is under `rules` if it names a key there. */
function locateRules(file: ConfigurationFile, error: unknown): unknown {
  const { message = "" } = error as Error;
  const isInFile = Object.keys(file.value.rules ?? {}).some((key) => message.includes(key));
  return file.locate([/^(health|reflection)/.test(message) ? "server" : isInFile ? "rules" : "upstreams"], error);
}

async function closeAll(components: readonly Component[]): Promise<void> {
  const stop = async (one: Component) => withDeadline(2000, "CALLBACK_TIMEOUT", (deadline) => one.stop?.(deadline));
  await stayingAlive(() => Promise.allSettled(components.map(stop)));
}

/** With `isCheck`, nothing is opened or written. */
function loggerIn(file: ConfigurationFile, isCheck: boolean): Logger {
  return file.at(["log"], () => {
    const { destination: given, ...options } = file.value.log ?? {};
    const destination = given === undefined ? undefined : file.resolve(given);
    try {
      if (destination) accessSync(existsSync(destination) ? destination : dirname(destination), constants.W_OK);
    } catch (error) {
      throw new TypeError(`destination cannot be written: ${fileProblem(error)}`);
    }
    return createLogger({ ...options, destination: isCheck ? { write() {} } : destination });
  });
}

/** Such a key is often misspelt, or an HTTP route without its verb. */
function warnOfStrayRules(gate: Gate): void {
  const { rulebook, settings } = coreOf(gate);
  const methods = rulebook
    .list()
    .flatMap(({ name }) => (name.startsWith("/") && !rulebook.isDescribed(name) ? name : []));
  if (methods.length === 0) return;
  settings.logger.warn(
    { methods },
    'an HTTP route starts with its verb, as in "GET /a", and these RPC rules decide no method of the descriptors',
  );
}

/** What `--check` finds. */
interface Findings {
  readonly routes: Route[];
  readonly isShadow: boolean;
  readonly warnings: string[];
}

export function checkGateway(path: string, environment: Environment): Promise<Findings> {
  return check(readConfiguration(path, environment));
}

/** Does all that a start does, short of connecting and listening. */
async function check(file: ConfigurationFile): Promise<Findings> {
  const warnings: string[] = [];
  const warn: Logger["warn"] = ({ methods }, message) =>
    warnings.push(methods ? `${message}: ${[methods].flat().join(", ")}` : message);
  const components: Component[] = [];
  try {
    loggerIn(file, true);
    const { gate, options } = await build(file, { debug() {}, info() {}, warn, error: warn }, components, true);
    components.push({ name: "gate", stop: () => gate.close() });
    assemble(options, parseServeSettings(options));
    warnOfStrayRules(gate);
    const { rulebook, settings } = coreOf(gate);
    return { routes: rulebook.list(), isShadow: settings.shadow, warnings };
  } catch (error) {
    throw locateRules(file, error);
  } finally {
    await closeAll(components);
  }
}

/** All that a reload leaves as it is. */
function fixedPart({ rules: _rules, roles: _roles, upstreams: _upstreams, ...rest }: Section): Section {
  const listeners = listenersIn(rest).map((key) => [
    key,
    { ...rest[key], descriptors: undefined, services: undefined },
  ]);
  return { ...rest, ...Object.fromEntries(listeners) };
}

export async function startGateway(
  path: string,
  environment: Environment,
): Promise<{ server: RunningServer; reload(): void }> {
  const first = readConfiguration(path, environment);
  const logger = loggerIn(first, false);
  const components: Component[] = [];
  const start = async () => {
    const parts = await build(first, logger, components, false);
    return { ...parts, ...(await startServer(parts.options)) };
  };
  const { gate, routesIn, server, replace } = await start().catch(async (error) => {
    await closeAll(components);
    throw locateRules(first, error);
  });
  const core = coreOf(gate);
  warnOfStrayRules(gate);

  function apply(file: ConfigurationFile): void {
    const { value } = file;
    file.at([], () =>
      replaceRules(core, value, () => {
        try {
          // A listener that is gone from the file still listens, so its services keep their rules.
          for (const key of listenersIn(first.value))
            file.at([key], () => describeBehind(core, key, value[key] ?? first.value[key]));
          replace(routesIn(file));
        } catch (error) {
          throw locateRules(file, error);
        }
      }),
    );
    warnOfStrayRules(gate);
    logger.info({ file: path }, "reloaded rules, roles and upstreams");
    const [before, after] = [fixedPart(first.value), fixedPart(value)];
    const changed = Object.keys({ ...before, ...after }).filter((key) => !isDeepStrictEqual(before[key], after[key]));
    if (changed.length > 0)
      logger.warn({ file: path }, `ignoring changes to ${changed.join(", ")}, which need a restart`);
  }

  async function reload(): Promise<void> {
    try {
      const file = readConfiguration(path, environment);
      // Whatever is in force must be a file that a restart would take.
      await check(file);
      if (!core.closed) apply(file);
    } catch (error) {
      logger.error({ cause: describeError(error) }, "cannot reload; the last good configuration stays");
    }
  }
  let reloading = Promise.resolve();
  return {
    server,
    reload() {
      reloading = reloading.then(reload);
    },
  };
}
