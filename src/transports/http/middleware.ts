import { Admission } from "../../gate/admission.js";
import { coreOf, type Gate } from "../../gate/gate.js";
import type { AuthError } from "../../model/errors.js";
import type { NodeRequest, NodeResponse } from "../node-request.js";
import { type Answer, breakOff, isGone, refusalAnswer, removeBodyHeaders, sendAnswer } from "./answer.js";
import { decide, onceDecided } from "./decide.js";
import { enter, NodeInbound } from "./node-exchange.js";
import { openRequestOf } from "./open-request.js";
import { findRule, routedPath } from "./routed-path.js";

/** Middleware as `node:http` servers, Express and Connect-style routers call it. */
export type Middleware = (request: NodeRequest, response: NodeResponse, next: () => void) => void;

function answerInstead(response: NodeResponse, answer: Answer): void {
  if (response.headersSent) breakOff(response);
  else sendAnswer(response, answer);
}

/** Answers as the gate does, with an `AuthError` that a handler caught from `gate.require`. */
export function sendRefusal(response: NodeResponse, error: AuthError): void {
  const admission = response.req && openRequestOf(response.req)?.admission;
  if (!response.headersSent) removeBodyHeaders(response);
  answerInstead(response, refusalAnswer(admission?.withChallenge(error) ?? error, true));
}

/**
 * Guards every request by the gate's HTTP rules; one that no rule covers is denied. Put it before body parsers, and
 * after anything that rewrites a request's path or method. It never sees a WebSocket's handshake: use `guardUpgrade`.
 */
export function httpMiddleware(gate: Gate): Middleware {
  const core = coreOf(gate);
  return (request, response, next) => {
    const path = routedPath(core.rulebook, request);
    onceDecided(
      decide(core, new NodeInbound(request, path), findRule(core.rulebook, request, path)),
      (decided) =>
        decided instanceof Admission ? enter(core, decided, request, response, next) : answerInstead(response, decided),
      () => isGone(response),
    );
  };
}
