// The one decision behind every HTTP adapter.
import type { Admission } from "../../gate/admission.js";
import type { Core } from "../../gate/core.js";
import type { Inbound } from "../../model/call.js";
import { andThen, type MaybePromise } from "../../model/deadline.js";
import type { AuthError } from "../../model/errors.js";
import type { PathMatch } from "../../policy/path-router.js";
import type { Route } from "../../policy/rulebook.js";
import { type Answer, jsonAnswer, refusalAnswer } from "./answer.js";

/** A plain HTTP request. */
export interface HttpInbound extends Inbound {
  /** The path that will be routed, not decoded. */
  readonly path: string;
}

/** What the rulebook has for a path. */
export type Found = PathMatch<Route> | "ambiguous" | undefined;

const METADATA_HEADERS = { "cache-control": "public, max-age=300", "access-control-allow-origin": "*" };

const isRead = ({ verb }: Inbound) => verb === "GET" || verb === "HEAD";

const inJson = (refusal: AuthError) => refusalAnswer(refusal, false);

/** The call if it is let in, and else what to answer. Only `refuse` can make it throw or reject. */
export function decide(
  core: Core,
  request: HttpInbound,
  found: Found,
  refuse: (refusal: AuthError, call: Admission) => Answer = inJson,
): MaybePromise<Admission | Answer> {
  const { resource } = core.settings;
  if (resource?.metadataPath === request.path && isRead(request)) {
    return jsonAnswer(200, resource.metadata, METADATA_HEADERS);
  }
  const match = found === "ambiguous" ? undefined : found;
  const admission = core.begin(request, match?.value);
  const conclude = (refusal: AuthError | undefined) => (refusal ? refuse(refusal, admission) : admission);
  return andThen(admission.admit(found === "ambiguous" ? "PATH_AMBIGUOUS" : "NO_RULE"), (refusal) =>
    refusal || !admission.needsMessage ? conclude(refusal) : andThen(admission.admitMessage(match?.params()), conclude),
  );
}

/** Goes on off the promise chain, so that a handler's throw is the same uncaught error as on a warm call. */
export function onceDecided<T>(decision: MaybePromise<T>, proceed: (decided: T) => void, isGone: () => boolean): void {
  if (decision instanceof Promise) decision.then((decided) => process.nextTick(() => isGone() || proceed(decided)));
  else proceed(decision);
}

/** Whether a shared cache could hand this call's answer to somebody else. */
export function mustStayPrivate({ request, route }: Admission): boolean {
  return isRead(request) && !route?.rule.public;
}
