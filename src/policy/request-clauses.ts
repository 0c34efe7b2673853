// The clauses that compare the request message with the caller.
import type { Caller } from "../model/caller.js";
import { andThen, withDeadline } from "../model/deadline.js";
import type { ClauseCompiler } from "./clause.js";

function callerFact(name: string): (caller: Caller) => string | undefined {
  if (name === "subject") return (caller) => caller.identity.subject;
  if (name === "tenant_id" || name === "tenantId") return (caller) => caller.identity.tenantId;
  const selector = /^selectors\.(.+)$/.exec(name)?.[1];
  if (selector === undefined) throw new TypeError('match.caller must be "subject", "tenant_id" or "selectors.<name>"');
  return (caller) => caller.authorization.selectors[selector];
}

export const matchClause: ClauseCompiler = ({ match }, _answers, shape) => {
  if (match.length === 0) return undefined;
  const bindings = match.map(({ field, caller }) => ({
    read: shape(field),
    fact: callerFact(caller),
    why: `the request's ${field} is empty, or is not the caller's ${caller}`,
  }));
  return {
    name: "match",
    reason: "FIELD_MISMATCH",
    needsMessage: true,
    test: (caller, message) =>
      bindings.find(({ read, fact }) => {
        const own = fact(caller);
        return !own || read(message).some((value) => value !== own);
      })?.why,
  };
};

export const checkClause: ClauseCompiler = ({ check: name }, { checks, timeout }, shape) => {
  if (name === "") return undefined;
  const check = checks.get(name);
  if (!check) throw new TypeError(`the gate's checks have no function "${name}"`);
  return {
    name: "check",
    reason: "CHECK_FAILED",
    needsMessage: true,
    test(caller, message) {
      // Nobody knows which fields a check reads, so every oneof must have one reading.
      if (shape.isAmbiguous?.(message)) return "the request sets two members of a oneof";
      return andThen(
        withDeadline(timeout, "CALLBACK_TIMEOUT", (deadline) => check(caller, message, deadline)),
        (answer) => (answer === true ? undefined : `the check ${name} did not return true`),
      );
    },
  };
};
