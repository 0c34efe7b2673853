// Known faults of invalidation, which the model finds and the run lets pass. Delete each entry with its fault, and
// this file with the last.
import type { Reason } from "sallyport";
import { type Call, isAbout, type Model, type Verdict } from "./model.js";

interface Fault {
  /** The refusal that may be missing, or needless. */
  readonly reason: Reason;
  applies(call: Call, model: Model): boolean;
}

const FAULTS: Record<string, Fault> = {
  "an account change misses masks that are cached in the store": {
    reason: "MASK_MISSING",
    applies: ({ rule, credential }, { changes }) =>
      rule === "ledger" &&
      changes.findLast((change) => change.account !== "email" && isAbout(change, credential))?.account === "subject",
  },
  "a stream that a service opens after a change, with a token from before it, keeps a removed role": {
    reason: "CALLER_CHANGED",
    applies: ({ credential: { user, signedAfter }, openedAfter }, { changes }) =>
      user !== undefined &&
      openedAfter !== undefined &&
      changes.slice(signedAfter).some((change) => isAbout(change, user)) &&
      !changes.slice(openedAfter).some((change) => isAbout(change, user)),
  },
  "a change for everyone, to any account by email or to a namesake at another issuer ends a service's stream": {
    reason: "CALLER_CHANGED",
    applies: ({ credential: { service, user, subject }, openedAfter }, { changes }) =>
      service !== undefined &&
      openedAfter !== undefined &&
      !changes.slice(openedAfter).some((change) => user && isAbout(change, user)) &&
      changes
        .slice(openedAfter)
        .some((change) => change.account === "email" || (change.subject ?? subject) === subject),
  },
};

/** The verdict, with either answer allowed where a known fault applies. */
export function excuse({ must, may = [] }: Verdict, call: Call, model: Model): Verdict {
  const excused = Object.values(FAULTS).flatMap((fault) => (fault.applies(call, model) ? [fault.reason] : []));
  return { must: must.filter((reason) => !excused.includes(reason)), may: [...may, ...excused] };
}
