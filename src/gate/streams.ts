import { detached } from "../model/call.js";
import type { Caller } from "../model/caller.js";
import { andThen, type MaybePromise } from "../model/deadline.js";
import type { AuthError } from "../model/errors.js";
import type { Revocation } from "../model/store.js";
import { concerns } from "./callers.js";
import type { Revocable } from "./revocable.js";

type Outcome = MaybePromise<AuthError | undefined>;

/** What the watcher needs of an admitted call. */
interface Watched {
  readonly entry: { readonly revocable: Revocable; readonly verified: Caller } | undefined;
  lapsed(tolerant: boolean): AuthError | undefined;
  reassess(reload: boolean): Outcome;
  invalidated(): Outcome;
}

const SWEEP_INTERVAL = 200;

/**
 * Ends open streams whose credential or rule no longer holds. Revocations and changes act at once. Expiry, key
 * withdrawal and a lost store are found by one sweep, so a stream costs no timer and `setTimeout`'s limit is no matter.
 */
export class OpenStreams {
  readonly #streams = new Map<Watched, (refusal: AuthError) => void>();
  readonly #byKey = new Map<string, Set<Watched>>();
  #sweeping: NodeJS.Timeout | undefined;

  get size(): number {
    return this.#streams.size;
  }

  /** `pending` is a decision on the stream that is still to be acted on. */
  add(stream: Watched, end: (refusal: AuthError) => void, pending: Outcome): () => void {
    this.#streams.set(stream, end);
    for (const { key } of stream.entry?.revocable.keys ?? []) {
      this.#byKey.set(key, (this.#byKey.get(key) ?? new Set<Watched>()).add(stream));
    }
    // The timer would otherwise keep this first stream's context, and so its caller, for as long as it runs.
    this.#sweeping ??= detached(() => setInterval(() => this.sweep(), SWEEP_INTERVAL).unref());
    if (pending) Promise.resolve(pending).then((refusal) => this.#end(stream, refusal));
    return () => this.#remove(stream);
  }

  sweep(): void {
    for (const stream of this.#streams.keys()) this.#end(stream, stream.lapsed(false));
  }

  revoked(revocations: readonly Revocation[]): void {
    if (this.#streams.size === 0) return;
    for (const { key } of revocations) {
      for (const stream of this.#byKey.get(key) ?? []) this.#end(stream, stream.lapsed(false));
    }
  }

  rolesChanged(): void {
    for (const stream of this.#streams.keys()) andThen(stream.reassess(false), (refusal) => this.#end(stream, refusal));
  }

  invalidated(subject: string | undefined): void {
    for (const stream of this.#streams.keys()) {
      if (!stream.entry || !concerns(subject, stream.entry.verified)) continue;
      andThen(stream.invalidated(), (refusal) => this.#end(stream, refusal));
    }
  }

  #end(stream: Watched, refusal: AuthError | undefined): void {
    const end = refusal && this.#streams.get(stream);
    if (!end) return;
    this.#remove(stream);
    end(refusal);
  }

  #remove(stream: Watched): void {
    if (!this.#streams.delete(stream)) return;
    for (const { key } of stream.entry?.revocable.keys ?? []) {
      const sharing = this.#byKey.get(key);
      if (sharing?.delete(stream) && sharing.size === 0) this.#byKey.delete(key);
    }
    if (this.#streams.size > 0) return;
    clearInterval(this.#sweeping);
    this.#sweeping = undefined;
  }
}
