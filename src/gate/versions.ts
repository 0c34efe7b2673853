// The one rule for staleness: an answer about a caller holds until one of the caller's names gets a later version.
import { type Caller, foldEmail } from "../model/caller.js";
import type { MaybePromise } from "../model/deadline.js";
import { AuthError } from "../model/errors.js";
import type { InvalidationScope } from "../model/store.js";
import { emailsOf } from "../model/verified-caller.js";

/** A subject or an email address, with a prefix that tells them apart. */
export type Name = `subject ${string}` | `email ${string}`;

/** The names under which a change can be about this caller. */
export function namesOf(caller: Caller): Name[] {
  const names: Name[] = [`subject ${caller.identity.subject}`];
  for (const email of emailsOf(caller)) names.push(`email ${foldEmail(email)}`);
  return names;
}

/** The name that an invalidation is about, or `undefined` for everyone. */
export function nameIn(subject: string | undefined, scope?: InvalidationScope): Name | undefined {
  if (subject !== undefined) return `subject ${subject}`;
  return scope?.email ? `email ${foldEmail(scope.email)}` : undefined;
}

/** The latest change to a name at one issuer, or at all of them. */
type Change = readonly [version: number, issuer: string | undefined];

/** Longer than a service token lives, with the longest clock tolerance. */
const MIN_MEMORY = 600_000;
const MAX_ATTEMPTS = 3;
const MAX_NAMES = 250_000;
const NO_CHANGES: readonly Change[] = [];

/**
 * When this node last heard of a change to each name. A version is that time by the node's own monotonic clock, and
 * never leaves the node. Note `latest` before a lookup: the answer is stale once `of` gives more for its names.
 */
export class Versions {
  /** Of the last change of any kind. */
  latest: number = Number.NEGATIVE_INFINITY;
  /** Of the last change for everyone. Forgetting old changes counts as one, as of their time. */
  everyone: number = Number.NEGATIVE_INFINITY;
  /** Of the last change that has been forgotten. */
  forgotten: number = Number.NEGATIVE_INFINITY;
  /** Of the role table, which outdates decisions but no lookup. */
  roles: number = Number.NEGATIVE_INFINITY;
  readonly #memory: number;
  // Two generations, so that forgetting takes one step.
  #recent = new Map<Name, readonly Change[]>();
  #older = new Map<Name, readonly Change[]>();
  #olderUpTo = Number.NEGATIVE_INFINITY;

  /** `ttl` is how long answers are kept. Changes are remembered at least as long. */
  constructor(ttl: number) {
    this.#memory = Math.max(ttl, MIN_MEMORY);
  }

  change(name: Name | undefined, issuer?: string): void {
    const version = this.#next();
    if (name === undefined) this.everyone = version;
    else this.#recent.set(name, [...this.#changes(name).filter(([, other]) => other !== issuer), [version, issuer]]);
    if (version - this.#olderUpTo < this.#memory && this.#recent.size < MAX_NAMES) return;
    if (this.#older.size > 0) this.forgotten = this.#olderUpTo;
    this.everyone = Math.max(this.everyone, this.forgotten);
    [this.#older, this.#recent, this.#olderUpTo] = [this.#recent, new Map(), version];
  }

  changeRoles(): void {
    this.roles = this.#next();
  }

  /** Whether an answer about a caller, looked up at version `asOf`, is out of date. */
  isStale(caller: Caller, asOf: number): boolean {
    return this.latest > asOf && this.of(namesOf(caller)) > asOf;
  }

  /** The last change that may concern these names. A namesake's counts, since an enricher may link the two. */
  of(names: readonly Name[]): number {
    return Math.max(this.everyone, this.named(names));
  }

  /** The last change that named one of these, and, if an `issuer` is given, was not meant for another. */
  named(names: readonly Name[], issuer?: string): number {
    let last = Number.NEGATIVE_INFINITY;
    for (const name of names) {
      for (const [version, meant] of this.#changes(name)) {
        if (version > last && (meant === issuer || meant === undefined || issuer === undefined)) last = version;
      }
    }
    return last;
  }

  /**
   * Looks a caller up, and starts over if it changed meanwhile. Changes for everyone cannot starve a call: its last
   * attempt began after it arrived, which is as fresh as it can ask for.
   */
  async lookUp<T extends { readonly asOf: number }>(
    ask: () => MaybePromise<T>,
    callerIn: (found: T) => Caller,
  ): Promise<T> {
    for (let attempt = 1; ; attempt++) {
      const found = await ask();
      if (!this.isStale(callerIn(found), found.asOf)) return found;
      if (attempt < MAX_ATTEMPTS) continue;
      if (this.named(namesOf(callerIn(found))) <= found.asOf) return found;
      throw new AuthError("CALLBACK_TIMEOUT", {
        cause: "the caller was invalidated during each attempt to look it up",
      });
    }
  }

  #changes(name: Name): readonly Change[] {
    return this.#recent.get(name) ?? this.#older.get(name) ?? NO_CHANGES;
  }

  #next(): number {
    this.latest = Math.max(performance.now(), this.latest + 0.001);
    return this.latest;
  }
}
