import { createAccounts } from "../../directory/accounts.js";
import { createGate, type Gate } from "../../gate/gate.js";
import type { Logger } from "../../model/logger.js";
import { toList } from "../../options/parse.js";
import { claimMasks } from "../../policy/masks.js";
import { createServiceIdentity } from "../../propagation/service-identity.js";
import type { Component } from "../../server/components.js";
import { route } from "../../server/http/route.js";
import { parseServeSettings, type ServeOptions } from "../../server/options.js";
import { createSessions } from "../../sessions/sessions.js";
import { memoryStore } from "../../stores/memory.js";
import { authRoutes } from "../../transports/connect/auth-routes.js";
import { cors } from "../../transports/http/cors.js";
import type { Routes } from "../../transports/router.js";
import { extAuthz } from "../ext-authz.js";
import { forward } from "../forward/forward.js";
import { forwardAuth } from "../forward-auth.js";
import { authenticatorsIn, loginsIn } from "./callers.js";
import type { ConfigurationFile, Section } from "./file.js";
import { GATE_KEYS } from "./keys.js";
import { openStores } from "./stores.js";

const LISTENERS = { forwardAuth, extAuthz };

export function listenersIn(value: Section): ("forwardAuth" | "extAuthz")[] {
  return (["forwardAuth", "extAuthz"] as const).filter((key) => value[key]);
}

const addressOf = (file: ConfigurationFile, { address }: Section): string =>
  address.replace(/^unix:(?!\/)(.+)/, (_: string, path: string) => `unix:${file.resolve(path)}`);

function checkPorts({ server = {}, ...value }: Section): void {
  const { host, httpPort = 8080, grpcPort = 50_051 } = server;
  const ports = [
    ["httpPort", httpPort, host],
    ["grpcPort", grpcPort, host],
    ...listenersIn(value).map((key) => [key, value[key].port, value[key].host]),
  ];
  for (const [index, [key, port, at]] of ports.entries()) {
    const rival = ports.slice(0, index).find((other) => port && other[1] === port && other[2] === at);
    if (rival) throw new TypeError(`${key} has the same port as ${rival[0]}`);
  }
}

interface Parts {
  readonly gate: Gate;
  readonly options: ServeOptions;
  /** The RPC routes of this file, or of a later one. */
  routesIn(file: ConfigurationFile): Routes;
}

/** Builds everything, and listens nowhere. `components` is given what must be closed whatever happens next. */
export async function build(
  file: ConfigurationFile,
  logger: Logger,
  components: Component[],
  isCheck: boolean,
): Promise<Parts> {
  const { value } = file;
  file.at([], () => checkPorts(value));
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
      current.at(["upstreams", index], () =>
        forward(gate, { ...one, address: addressOf(current, one), identity } as never),
      ),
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
