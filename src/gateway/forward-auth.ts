// The auth service of nginx's `auth_request`, Caddy's `forward_auth` and Traefik's ForwardAuth.
import { createServer, type IncomingMessage } from "node:http";
import { isIP } from "node:net";
import { coreOf, type Gate } from "../gate/gate.js";
import { checkOptions } from "../options/parse.js";
import { sendAnswer } from "../transports/http/answer.js";
import { rawHeader } from "../transports/node-request.js";
import { CHECK_OPTIONS, Checker, type CheckOptions, describeBehind, type Question } from "./check.js";
import { createListener, HEADER_TIMEOUT, type Listener } from "./listener.js";

/** Options of `forwardAuth`. */
export interface ForwardAuthOptions extends CheckOptions {
  readonly proxy: "nginx" | "caddy" | "traefik";
}

/** Each proxy overwrites its own headers, and passes a client's copy of the others on. So there is no fallback. */
const FORWARDED = { verb: "x-forwarded-method", target: "x-forwarded-uri", host: "x-forwarded-host" };
const DIALECTS = {
  nginx: { verb: "x-original-method", target: "x-original-uri", host: "host" },
  caddy: FORWARDED,
  traefik: FORWARDED,
};

/** Longer than these proxies keep a connection, so that none sends a check on one that is closing. */
const KEEP_ALIVE = 300_000;

function questionIn(request: IncomingMessage, names: typeof FORWARDED): Question {
  const header = (name: string) => rawHeader(request, name);
  // The last entry is the proxy's own word on who called it.
  const earlier = header("x-forwarded-for")?.split(",") ?? [];
  const peer = earlier.pop()?.trim() ?? "";
  return {
    verb: header(names.verb) ?? "",
    target: /^[A-Z-]+$/.test(header(names.verb) ?? "") ? (header(names.target) ?? "") : "",
    host: header(names.host),
    peerAddress: isIP(peer) ? peer : undefined,
    header: (name) => (name === "x-forwarded-for" ? earlier.join() || undefined : header(name)),
  };
}

/**
 * Answers a proxy that asks about each request: 200 with the upstream's `Authorization` and `Cookie`, or the gate's
 * refusal. It sees no message, and cannot end a stream. Bad options and bad rules throw a `TypeError`.
 */
export function forwardAuth(gate: Gate, options: ForwardAuthOptions): Listener {
  const core = coreOf(gate);
  checkOptions("forwardAuth", options, ["proxy", ...CHECK_OPTIONS]);
  const { proxy } = options;
  if (!Object.hasOwn(DIALECTS, proxy)) throw new TypeError("forwardAuth: proxy must be nginx, caddy or traefik");
  const names = DIALECTS[proxy];
  const checker = new Checker(core, proxy, options);
  describeBehind(core, "forwardAuth", options);

  const limits = {
    maxHeaderSize: core.settings.maxTokenBytes + 16_384,
    keepAliveTimeout: KEEP_ALIVE,
    headersTimeout: HEADER_TIMEOUT,
  };
  const server = createServer(limits, async (request, response) => {
    const question = questionIn(request.resume(), names);
    if (!question.target)
      core.reporter.warnOnce(`denying checks without ${names.verb} and ${names.target}, which ${proxy} must set`);
    const verdict = await checker.check(question);
    if ("upstream" in verdict)
      return sendAnswer(response, {
        status: 200,
        headers: { ...verdict.upstream, "cache-control": "no-store" },
        body: "",
      });
    // A proxy takes any 2xx for a yes, and nginx a redirect for a failure. Its own configuration makes one of this.
    const { status } = verdict.answer;
    sendAnswer(response, {
      ...verdict.answer,
      status: status < 300 ? 403 : status === 303 && proxy === "nginx" ? 401 : status,
    });
  });
  // It never listens itself, and Node keeps `headersTimeout` from this event.
  server.emit("listening");
  return createListener(
    core,
    {
      name: "forwardAuth",
      http1(socket) {
        server.emit("connection", socket);
        socket.resume();
      },
      close: () => void server.close(),
    },
    options,
  );
}
