import { BoundedCache } from "../gate/bounded-cache.js";
import { type Name, nameIn, namesOf, Versions } from "../gate/versions.js";
import type { Caller } from "../model/caller.js";
import type { Deadline, MaybePromise } from "../model/deadline.js";
import { type InvalidationScope, storeKey } from "../model/store.js";

/** The key of something looked up for a caller: issuer, tenant, subject and any more, with no ambiguity. */
export function callerKey({ identity }: Caller, ...more: string[]): string {
  return storeKey(identity.issuer, identity.tenantId, identity.subject, ...more);
}

interface Slot<V> {
  /** Of the caller that it was loaded for. Another token of the same subject may have another email address. */
  readonly names: readonly Name[];
  readonly asOf: number;
  until: number;
  value: MaybePromise<V>;
}

/** Remembers lookups by caller. Concurrent misses share one load, and a failure is not remembered. */
export class SubjectCache<V> {
  readonly #slots: BoundedCache<Slot<V>>;
  readonly #versions: Versions;
  readonly #ttl: number;

  /** With a `ttl` of 0, it only shares loads that are under way. */
  constructor(ttl: number, max: number) {
    this.#ttl = ttl;
    this.#versions = new Versions(ttl);
    this.#slots = new BoundedCache(max, ({ until }) => performance.now() >= until);
  }

  get(key: string, caller: Caller, deadline: Deadline, load: () => Promise<V>): MaybePromise<V> {
    const known = this.#slots.get(key);
    if (known && performance.now() < known.until && !this.#isStale(known, caller)) return known.value;
    const until = performance.now() + this.#ttl;
    const asOf = this.#versions.latest;
    const value = load();
    const slot: Slot<V> = { names: namesOf(caller), asOf, until: Number.POSITIVE_INFINITY, value };
    const drop = () => Object.assign(slot, { until: 0 });
    // A load that hangs must not hold later calls too.
    deadline.signal.addEventListener("abort", drop, { once: true });
    value.then((loaded) => Object.assign(slot, { until, value: loaded }), drop);
    this.#slots.set(key, slot);
    return value;
  }

  /** It outdates a load that is under way too, since that may have read the old data. */
  invalidate(subject: string | undefined, scope?: InvalidationScope): void {
    this.#versions.change(nameIn(subject, scope));
  }

  #isStale({ names, asOf }: Slot<V>, caller: Caller): boolean {
    return this.#versions.isStale(caller, asOf) || this.#versions.isStale(names, asOf);
  }
}
