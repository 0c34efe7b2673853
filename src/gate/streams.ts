import { detached } from "../model/call.js";
import { andThen } from "../model/deadline.js";
import type { AuthError } from "../model/errors.js";
import type { Revocation } from "../model/store.js";
import type { Rulebook } from "../policy/rulebook.js";
import { type ConcurrencyLimit, concurrencyLimit } from "./concurrency-limit.js";
import { type Admitted, followRule, OpenStream, type Outcome, type Routed } from "./open-stream.js";
import type { Settings } from "./options.js";
import { revocationKeysOf } from "./revocable.js";
import { type Name, namesOf, type Versions } from "./versions.js";

const SWEEP_INTERVAL = 200;
/** How many streams are decided again at once after a change for everyone. */
const REVIEWS_AT_ONCE = 16;

interface Watch {
  readonly stream: OpenStream;
  readonly end: (refusal: AuthError) => void;
  /** The revocation keys and the names that it is filed under. */
  readonly keys: Set<string>;
  isQueued: boolean;
}

/**
 * Finds the open streams that an event is about. A revocation or a named change reaches its own streams at once, through
 * an index. Expiry, key withdrawal, a lost store and a change for everyone are found by one sweep, so a stream costs no
 * timer and `setTimeout`'s limit is no matter.
 */
export class OpenStreams {
  readonly #settings: Settings;
  readonly #versions: Versions;
  readonly #watches = new Map<Admitted, Watch>();
  /** Only a new rule can end these. */
  readonly #anonymous = new Map<Routed, Watch["end"]>();
  readonly #byKey = new Map<string, Set<Watch>>();
  readonly #reviews: ConcurrencyLimit;
  /** Apart from those, which are in no hurry, and from new calls, which they would crowd out. */
  readonly #confirmations: ConcurrencyLimit;
  #sweeping: NodeJS.Timeout | undefined;

  constructor(settings: Settings, versions: Versions) {
    this.#settings = settings;
    this.#versions = versions;
    this.#reviews = concurrencyLimit(REVIEWS_AT_ONCE, 0, settings.timeout);
    this.#confirmations = concurrencyLimit(REVIEWS_AT_ONCE, REVIEWS_AT_ONCE, settings.timeout);
  }

  get size(): number {
    return this.#watches.size;
  }

  /** Calls `end`, once and never in this turn, if the stream must stop. Returns what to call when it has closed. */
  add(call: Admitted, end: (refusal: AuthError) => void): () => void {
    const watch = {
      stream: new OpenStream(call, this.#settings, this.#versions),
      end,
      keys: new Set<string>(),
      isQueued: false,
    };
    this.#watches.set(call, watch);
    this.#file(watch, [...revocationKeysOf(call.entry), ...namesOf(call.caller)]);
    // The timer would otherwise keep this first stream's context, and so its caller, for as long as it runs.
    this.#sweeping ??= detached(() => setInterval(() => this.sweep(), SWEEP_INTERVAL).unref());
    const outcome = call.isStale() ? this.confirm(call) : call.checkStillValid(true);
    if (outcome) Promise.resolve(outcome).then((refusal) => this.#end(watch, refusal));
    return () => this.#remove(watch);
  }

  /** The same for a stream without a caller, which `refusal` ends. */
  addAnonymous(call: Routed, end: Watch["end"], refusal: AuthError | undefined): () => void {
    this.#anonymous.set(call, end);
    if (refusal) queueMicrotask(() => this.#anonymous.delete(call) && end(refusal));
    return () => void this.#anonymous.delete(call);
  }

  /** `rolesChanged` must follow, to apply the new rules. */
  rulesChanged(rulebook: Rulebook): void {
    for (const [call, watch] of this.#watches) this.#end(watch, followRule(call, rulebook));
    for (const [call, end] of this.#anonymous) {
      const refusal = followRule(call, rulebook);
      if (refusal && this.#anonymous.delete(call)) end(refusal);
    }
  }

  /** Decides on a stale call again before its handler gets something. It need not be an open stream. */
  confirm(call: Admitted): Outcome {
    const review = () => call.checkStillValid(true) ?? this.#review(call);
    return this.#versions.everyone > call.asOf ? this.#confirmations(call.entry, review) : review();
  }

  #review(call: Admitted): Outcome {
    const watch = this.#watches.get(call);
    if (!watch) return call.decideAgain();
    return andThen(watch.stream.review(), (refusal) => {
      // The lookup may have given the caller another email address.
      if (this.#watches.has(call)) this.#file(watch, namesOf(call.caller));
      return refusal;
    });
  }

  sweep(): void {
    for (const watch of this.#watches.values()) {
      if (!this.#end(watch, watch.stream.check()) && watch.stream.call.isStale()) this.#reviewInTurn(watch);
    }
  }

  revoked(revocations: readonly Revocation[]): void {
    if (this.#watches.size === 0) return;
    for (const { key } of revocations) {
      for (const watch of this.#byKey.get(key) ?? []) this.#end(watch, watch.stream.check());
    }
  }

  changed(name: Name | undefined): void {
    for (const watch of (name && this.#byKey.get(name)) || []) this.#reviewNow(watch);
  }

  rolesChanged(): void {
    for (const watch of this.#watches.values()) {
      const awaitsLookup = this.#versions.everyone > watch.stream.call.asOf;
      if (awaitsLookup && watch.stream.passesRoleClauses()) this.#reviewInTurn(watch);
      else this.#reviewNow(watch);
    }
  }

  #reviewInTurn(watch: Watch): void {
    if (watch.isQueued) return;
    watch.isQueued = true;
    this.#reviews(watch, async () => {
      await this.#reviewNow(watch);
      watch.isQueued = false;
    });
  }

  #reviewNow(watch: Watch): unknown {
    const { stream } = watch;
    if (!this.#watches.has(stream.call)) return undefined;
    return andThen(stream.check() ?? this.#review(stream.call), (refusal) => this.#end(watch, refusal));
  }

  #file(watch: Watch, keys: readonly string[]): void {
    for (const key of keys) {
      watch.keys.add(key);
      this.#byKey.set(key, (this.#byKey.get(key) ?? new Set<Watch>()).add(watch));
    }
  }

  /** Says whether there was a refusal. */
  #end(watch: Watch, refusal: AuthError | undefined): boolean {
    if (refusal && this.#remove(watch)) watch.end(refusal);
    return refusal !== undefined;
  }

  #remove(watch: Watch): boolean {
    if (!this.#watches.delete(watch.stream.call)) return false;
    for (const key of watch.keys) {
      const sharing = this.#byKey.get(key);
      if (sharing?.delete(watch) && sharing.size === 0) this.#byKey.delete(key);
    }
    if (this.#watches.size === 0) {
      clearInterval(this.#sweeping);
      this.#sweeping = undefined;
    }
    return true;
  }
}
