import type { FastifyPluginCallback, FastifyReply, FastifyRequest } from "fastify";
import { Admission } from "../../gate/admission.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import { AuthError } from "../../model/errors.js";
import type { Rulebook } from "../../policy/rulebook.js";
import { type Answer, isGone } from "../http/answer.js";
import { decide, type Found, onceDecided } from "../http/decide.js";
import { enter, NodeInbound } from "../http/node-exchange.js";
import { openRequestOf } from "../http/open-request.js";
import { upgradedSocket } from "../http/open-socket.js";
import { pathIn } from "../http/routed-path.js";
import { forgetProtected, takeProtected } from "../just-protected.js";
import { refusalHeaders } from "../refusal.js";

/** In a route's `config`: `protect` decides on it, by its method's rule and in its client's protocol. */
const PROTECTED = Symbol("sallyport protected");

/** The rule for a request. Fastify's router has readings of a path that the gate's lacks, and those are ambiguous. */
function findRule(rulebook: Rulebook, { verb, path }: NodeInbound, request: FastifyRequest): Found {
  const found = rulebook.http(verb, path);
  const routed = request.routeOptions.url;
  if (typeof found !== "object" || routed === undefined) return found;
  if (Object.entries(request.params ?? {}).some(([name, value]) => value === "" && name !== "*")) return "ambiguous";
  if (!routed.endsWith("*")) return found;

  // It passes on to a wildcard when a parameter is too long, or when it has dropped the slash that another one needs.
  const { initialConfig } = request.server;
  const maxLength = initialConfig.routerOptions?.maxParamLength ?? initialConfig.maxParamLength ?? 100;
  if (Object.values(found.params()).some(({ length }) => length > maxLength)) return "ambiguous";
  const dropsSlash = initialConfig.routerOptions?.ignoreTrailingSlash || initialConfig.ignoreTrailingSlash;
  const trimmed = dropsSlash && /.\/$/.test(path) ? rulebook.http(verb, path.slice(0, -1)) : found;
  return typeof trimmed === "object" && trimmed.value === found.value ? found : "ambiguous";
}

/** Through `reply`, which holds the headers that earlier hooks have set. */
function sendAnswer(request: FastifyRequest, reply: FastifyReply, { status, headers, body }: Answer): void {
  // Node has let go of a handshake's socket, and `@fastify/websocket` closes only those that its own hook has seen.
  const socket = upgradedSocket(request.raw);
  if (socket) reply.header("connection", "close").raw.once("finish", () => socket.destroy());
  reply.code(status).headers(headers).send(body);
}

/**
 * A plugin that guards every route by the gate's HTTP rules; a request that no rule covers is denied. Register it after
 * `@fastify/cors`, and before Connect's plugin, whose routes it leaves to `protect`.
 */
export function fastifyGate(gate: Gate): FastifyPluginCallback {
  const core = coreOf(gate);
  const plugin: FastifyPluginCallback = (app, _options, registered) => {
    app.addHook("onRegister", forgetProtected);
    app.addHook("onRoute", (route) => {
      if (takeProtected(route.routePath)) route.config = Object.assign({ [PROTECTED]: true }, route.config);
    });

    app.addHook("onRequest", (request, reply, next) => {
      if (PROTECTED in request.routeOptions.config) return next();
      // After `rewriteUrl`, this is what was routed.
      const inbound = new NodeInbound(request.raw, pathIn(request.raw.url ?? ""));
      onceDecided(
        decide(core, inbound, findRule(core.rulebook, inbound, request)),
        (decided) => {
          if (decided instanceof Admission) enter(core, decided, request.raw, reply.raw, next);
          else sendAnswer(request, reply, decided);
        },
        () => isGone(reply.raw),
      );
    });

    // The error handler is the application's. Fastify's own takes the status and the code from the error.
    app.addHook("onError", (request, reply, error, next) => {
      if (error instanceof AuthError && !reply.raw.headersSent) {
        const refusal = openRequestOf(request)?.admission.withChallenge(error) ?? error;
        reply.headers({ ...refusalHeaders(refusal, true), "cache-control": "no-store" });
      }
      next();
    });
    registered();
  };
  // As `fastify-plugin` does it. Without the first, the hooks would reach no route outside of this plugin.
  return Object.assign(plugin, {
    [Symbol.for("skip-override")]: true,
    [Symbol.for("fastify.display-name")]: "sallyport",
  });
}
