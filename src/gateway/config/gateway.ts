// `sallyport gateway`: the library, assembled from a file.
import { isDeepStrictEqual } from "node:util";
import { createAccounts } from "../../directory/accounts.js";
import { coreOf, createGate, type Gate } from "../../gate/gate.js";
import { replaceRules } from "../../gate/replace-rules.js";
import { describeError } from "../../model/errors.js";
import type { Logger } from "../../model/logger.js";
import { toList } from "../../options/parse.js";
import { claimMasks } from "../../policy/masks.js";
import type { Route } from "../../policy/rulebook.js";
import { createServiceIdentity } from "../../propagation/service-identity.js";
import { assemble } from "../../server/assemble.js";
import type { Component } from "../../server/components.js";
import { route } from "../../server/http/route.js";
import { createLogger } from "../../server/logging/logger.js";
import { parseServeSettings, type ServeOptions } from "../../server/options.js";
import { type RunningServer, startServer } from "../../server/serve.js";
import { createSessions } from "../../sessions/sessions.js";
import { memoryStore } from "../../stores/memory.js";
import { authRoutes } from "../../transports/connect/auth-routes.js";
import { cors } from "../../transports/http/cors.js";
import type { Routes } from "../../transports/router.js";
import { describeBehind } from "../check.js";
import { extAuthz } from "../ext-authz.js";
import { forward } from "../forward/forward.js";
import { forwardAuth } from "../forward-auth.js";
import { authenticatorsIn, loginsIn } from "./callers.js";
import type { ConfigurationFile, Section } from "./file.js";
import { GATE_KEYS } from "./keys.js";
import { type Environment, readConfiguration } from "./read.js";
import { openStores } from "./stores.js";

const LISTENERS = { forwardAuth, extAuthz } as const;
const listenersIn = (value: Section) =>
  (Object.keys(LISTENERS) as (keyof typeof LISTENERS)[]).filter((key) => value[key]);

interface Parts {
  readonly gate: Gate;
  readonly options: ServeOptions;
  /** The RPC routes of this file, or of a later one. */
  routesIn(file: ConfigurationFile): Routes;
}

/** Builds everything, and listens nowhere. `components` is given what must be closed whatever happens next. */
async function build(
  file: ConfigurationFile,
  logger: Logger,
  components: Component[],
  isCheck: boolean,
): Promise<Parts> {
  const { value } = file;
  const { store: real, audit } = await openStores(file, logger, components);
  // A gate follows its store from the start.
  const store = isCheck ? memoryStore() : real;
  const sessions = value.sessions && file.at(["sessions"], () => createSessions({ ...value.sessions, store }));
  const gate = file.at([], () =>
    createGate({
      ...Object.fromEntries(Object.entries(value).filter(([key]) => Object.hasOwn(GATE_KEYS, key))),
      authenticators: [...authenticatorsIn(file, store), ...toList(sessions?.authenticator)],
      enrich: value.accounts ? createAccounts({ store }).enricher : undefined,
      masks: value.masks && claimMasks(value.masks.claim),
      ambient: false,
      ...{ store, audit, logger },
    }),
  );
  const identity = file.at(["identity"], () => {
    const made = createServiceIdentity(value.identity);
    if (made.jwks().keys.length === 0)
      throw new TypeError("keys must be a private key, since a secret cannot be published");
    return made;
  });
  const middleware = [
    ...(value.cors ? [file.at(["cors"], () => cors(value.cors))] : []),
    ...(await loginsIn(file, gate, sessions)),
  ];
  const [login] = toList<Section>(value.login).filter(({ baseUrl }) => baseUrl);
  const signInPage = login && (login.signInPage ?? `${login.path ?? "/auth"}/login`);
  for (const key of listenersIn(value)) {
    components.push(
      file.at([key], () => LISTENERS[key](gate, { ...(signInPage && { signInPage }), ...value[key], identity })),
    );
  }

  function routesIn(current: ConfigurationFile): Routes {
    const upstreams = toList<Section>(current.value.upstreams);
    if (upstreams.length + listenersIn(current.value).length === 0) {
      throw current.mistake(current.root, "it needs upstreams, forwardAuth or extAuthz");
    }
    const all = upstreams.map((one, index) =>
      current.at(["upstreams", index], () => forward(gate, { ...one, identity } as never)),
    );
    if (sessions) all.push(authRoutes(gate, { sessions }));
    return (router) => {
      for (const routes of all) routes(router);
    };
  }
  const keys = route("GET /.well-known/jwks.json", { rule: { public: true } }, ({ response }) => {
    response.setHeader("cache-control", "public, max-age=300");
    return identity.jwks();
  });
  const options: ServeOptions = {
    ...value.server,
    gate,
    logger,
    middleware,
    components,
    http: [keys],
    routes: routesIn(file),
  };
  file.at(["server"], () => parseServeSettings(options));
  return { gate, options, routesIn };
}

/** A problem with the methods' rules is under `rules` if it names a key there. */
function locateRules(file: ConfigurationFile, error: unknown): unknown {
  const { message = "" } = error as Error;
  const isInFile = Object.keys(file.value.rules ?? {}).some((key) => message.includes(key));
  return file.locate([/^(health|reflection)/.test(message) ? "server" : isInFile ? "rules" : "upstreams"], error);
}

async function closeAll(components: readonly Component[]): Promise<void> {
  await Promise.allSettled(components.map(async (one) => one.stop?.({ signal: AbortSignal.timeout(1000) })));
}

/** Does all that a start does, short of connecting and listening. */
export async function checkGateway(
  path: string,
  environment: Environment,
): Promise<{ routes: Route[]; warnings: string[] }> {
  const file = readConfiguration(path, environment);
  const warnings: string[] = [];
  const warn: Logger["warn"] = ({ methods }, message) =>
    warnings.push(methods ? `${message}: ${[methods].flat().join(", ")}` : message);
  const components: Component[] = [];
  try {
    file.at(["log"], () => createLogger({ ...file.value.log, destination: { write() {} } }));
    const { gate, options } = await build(file, { debug() {}, info() {}, warn, error: warn }, components, true);
    components.push({ name: "gate", stop: () => gate.close() });
    assemble(options, parseServeSettings(options));
    return { routes: coreOf(gate).rulebook.list(), warnings };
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
  const logger = first.at(["log"], () => createLogger(first.value.log));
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
    logger.info({ file: path }, "reloaded rules, roles and upstreams");
    const [before, after] = [fixedPart(first.value), fixedPart(value)];
    const changed = Object.keys({ ...before, ...after }).filter((key) => !isDeepStrictEqual(before[key], after[key]));
    if (changed.length > 0)
      logger.warn({ file: path }, `ignoring changes to ${changed.join(", ")}, which need a restart`);
  }

  return {
    server,
    reload() {
      try {
        if (!core.closed) apply(readConfiguration(path, environment));
      } catch (error) {
        logger.error({ cause: describeError(error) }, "cannot reload; the last good configuration stays");
      }
    },
  };
}
