import { AuthError, describeError } from "../model/errors.js";
import { type Follower, reuseKey } from "../model/store.js";
import { RevocationTable } from "../stores/revocation-table.js";
import { CatchUp } from "./catch-up.js";
import type { Settings } from "./options.js";
import { type Revocable, reasonForRevocation, revocationKeysOf } from "./revocable.js";

/** What the rest of the gate does when the store announces a change. */
type Reactions = Pick<Follower, "revoked" | "invalidated">;

const NEW_CAUSE_WAIT = 60_000;

/** This node's copy of the revocations, and whether it is recent enough to decide by. */
export class LiveRevocations {
  /** Resolves when the first snapshot is in. */
  readonly loaded: Promise<void>;
  /** Whether the store is set to drop revocations when it is full. */
  isEvicting = false;
  readonly #table = new RevocationTable();
  readonly #catchUp = new CatchUp();
  readonly #settings: Settings;
  readonly #following: { stop(): void };
  readonly #pruning: NodeJS.Timeout;
  #currentAsOf = Number.NEGATIVE_INFINITY;
  /** The last warning of an outage that still lasts. */
  #failure: { cause: string; at: number } | undefined;
  #hasFailedSinceCurrent = true;
  #warnedAt = Number.NEGATIVE_INFINITY;

  constructor(settings: Settings, reactions: Reactions) {
    const { store, logger, maxRevocationLag } = settings;
    this.#settings = settings;
    let onLoaded: (() => void) | undefined;
    this.loaded = new Promise((resolve) => {
      onLoaded = resolve;
    });
    this.#following = store.revocations.follow(
      {
        revoked: (revocations) => {
          for (const revocation of revocations) this.#table.add(revocation);
          reactions.revoked(revocations);
        },
        // Before its first snapshot, a node has missed nothing.
        invalidated: (subject, scope) => reactions.invalidated(subject, onLoaded ? (scope ?? {}) : scope),
        current: (asOf) => {
          this.#currentAsOf = Math.max(this.#currentAsOf, asOf);
          if (this.#failure) logger.info({}, "following revocations again");
          this.#failure = undefined;
          onLoaded?.();
          onLoaded = undefined;
          this.#hasFailedSinceCurrent = false;
          if (this.lag <= maxRevocationLag) this.#catchUp.done();
        },
        failed: (error) => {
          const [cause, at] = [describeError(error), performance.now()];
          // A freeze outlasts the deadline of whatever had been asked. An outage goes on failing.
          const mayBeFreeze = !this.#hasFailedSinceCurrent && cause.includes("no answer");
          this.#hasFailedSinceCurrent = true;
          if (mayBeFreeze) return;
          // What keeps an outage going may not be what began it.
          if (this.#failure && (cause === this.#failure.cause || at - this.#failure.at < NEW_CAUSE_WAIT)) return;
          this.#failure = { cause, at };
          logger.warn({ cause }, "cannot follow revocations");
        },
        evicting: (cause) => {
          if (cause && !this.isEvicting) logger.warn({ cause }, "the store may evict revocations and sessions");
          this.isEvicting = cause !== undefined;
        },
        held: () => this.#table.entries(),
      },
      Math.min(1000, Math.floor(maxRevocationLag / 4)),
    );
    this.#pruning = pruneWhileAlive(new WeakRef(this.#table));
  }

  /** Milliseconds since this node last knew that it had every revocation. */
  get lag(): number {
    return Math.max(performance.now() - this.#currentAsOf, 0);
  }

  /** What keeps this node from following the store, if anything does. */
  get failure(): string | undefined {
    return this.#failure?.cause;
  }

  /** What to wait for, if this node is too far behind to decide and may be about to catch up. */
  catchUp(): Promise<void> | undefined {
    return this.lag > this.#settings.maxRevocationLag ? this.#catchUp.wait() : undefined;
  }

  /** Throws if the credential is revoked, or if nobody can know. A known revocation holds through an outage. */
  assertClear(credential: Revocable): void {
    if (credential.clearAt !== this.#table.version) {
      for (const key of revocationKeysOf(credential)) {
        const cutoff = this.#table.cutoff(key);
        const reason = cutoff === undefined ? undefined : reasonForRevocation(credential, key, cutoff);
        if (reason) throw new AuthError(this.#table.cutoff(reuseKey(key)) ? "TOKEN_REUSED" : reason);
      }
      credential.clearAt = this.#table.version;
    }
    if (this.lag <= this.#settings.maxRevocationLag) return;
    if (!this.#settings.failOpen) throw new AuthError("REVOCATIONS_UNAVAILABLE");
    if (performance.now() - this.#warnedAt < 10_000) return;
    this.#warnedAt = performance.now();
    this.#settings.logger.warn({}, "dangerouslyFailOpen: letting calls in without up-to-date revocations");
  }

  close(): void {
    this.#following.stop();
    this.#catchUp.done();
    clearInterval(this.#pruning);
  }
}

/** The timer holds the table weakly, so that a gate which nobody closed can still be collected. */
function pruneWhileAlive(table: WeakRef<RevocationTable>): NodeJS.Timeout {
  const timer = setInterval(() => (table.deref() ? table.deref()?.prune(8) : clearInterval(timer)), 1000);
  return timer.unref();
}
