import { hash } from "node:crypto";
import type { Authenticator, Verified } from "../model/authenticator.js";
import { expiryOf } from "../model/caller.js";
import { type Deadline, type MaybePromise, withDeadline } from "../model/deadline.js";
import { AuthError, describeError } from "../model/errors.js";
import { redact } from "../model/redact.js";
import { BoundedCache } from "./bounded-cache.js";
import { chooseAuthenticator } from "./choose-authenticator.js";
import { type Entry, expiresAt, toEntry, toVerifier, type Verifier } from "./entry.js";
import type { Settings } from "./options.js";
import type { LiveRevocations } from "./revocations.js";
import type { Presented, Source } from "./sources.js";
import type { Versions } from "./versions.js";

interface Parts {
  readonly settings: Settings;
  readonly versions: Versions;
  readonly revocations: LiveRevocations;
}

/** A credential, with its place in the cache. */
export interface Lookup {
  readonly presented: Presented;
  readonly key: string;
  readonly known: Entry | undefined;
}

/** Verifies credentials: a JWT once, and any other again after `cache.ttl` or a change to its caller. */
export class CredentialCache {
  hits = 0;
  misses = 0;
  readonly #parts: Parts;
  readonly #verifiers: Map<Authenticator, Verifier>;
  /** Only successes are kept, so bad tokens neither fill it nor push good callers out. */
  readonly #cache: BoundedCache<Entry>;
  readonly #verifying = new Map<string, Promise<Entry>>();
  #firstSource: Source | undefined;

  constructor(parts: Parts) {
    const { authenticators, cacheMax, cacheTtl } = parts.settings;
    this.#parts = parts;
    this.#verifiers = new Map(authenticators.map((one) => [one, toVerifier(one, cacheTtl)]));
    this.#cache = new BoundedCache(cacheMax, (entry) => {
      const { verifier } = entry;
      return verifier.now() >= (verifier.renewal?.isVolatile ? expiresAt(entry) : entry.cachedUntil);
    });
  }

  get size(): number {
    return this.#cache.size;
  }

  /** What the cache has for a credential, whether or not that still holds. */
  find(presented: Presented): Lookup {
    if (presented.credential.length > this.#parts.settings.maxTokenBytes) throw new AuthError("TOKEN_TOO_LARGE");
    const digest = hash("sha256", presented.credential, "binary");
    // A verdict is for one source only. Most gates see just one, whose keys then need nothing added.
    this.#firstSource ??= presented.source;
    const key = presented.source === this.#firstSource ? digest : digest + presented.source.id;
    return { presented, key, known: this.#cache.get(key) };
  }

  /** An entry that holds: at once if it is cached. The caller of this must still check revocation. */
  verify({ presented, key, known }: Lookup): MaybePromise<Entry> {
    if (known && this.#isFresh(known)) {
      this.hits++;
      return known;
    }
    this.misses++;
    const verifier = known?.verifier ?? this.#choose(presented);
    // An authenticator that allows no caching may be counting uses, so each call asks it exactly once.
    if (verifier.ttl === 0 && !verifier.renewal) return this.#ask(presented, verifier, undefined);
    const load = () => this.#load(key, presented, verifier);
    return verifier.isFixed ? load() : this.#parts.versions.lookUp(load, (entry) => entry.verified);
  }

  #isFresh(entry: Entry): boolean {
    const { verifier } = entry;
    if (verifier.now() >= entry.cachedUntil) return false;
    if ((entry.standing?.() ?? "good") !== "good") {
      // For good, whatever `standing` says later.
      entry.cachedUntil = 0;
      return false;
    }
    return verifier.isFixed || !this.#parts.versions.isStale(entry.verified, entry.asOf);
  }

  #choose(presented: Presented): Verifier {
    try {
      return this.#verifiers.get(
        chooseAuthenticator(presented.source.authenticators, presented.credential),
      ) as Verifier;
    } catch (error) {
      throw withoutCredential(error, presented);
    }
  }

  /** Concurrent calls with one credential share a verification. */
  #load(key: string, presented: Presented, verifier: Verifier): MaybePromise<Entry> {
    const known = this.#cache.get(key);
    if (known && this.#isFresh(known)) return known;
    const underWay = this.#verifying.get(key);
    if (underWay) return underWay;
    const loading = this.#ask(presented, verifier, known).then(
      (entry) => {
        this.#verifying.delete(key);
        this.#cache.set(key, entry);
        return entry;
      },
      (error) => {
        this.#verifying.delete(key);
        // After an outage, the old entry still spares a signature check.
        if (known && error?.code === "unauthenticated") this.#cache.delete(key);
        throw error;
      },
    );
    this.#verifying.set(key, loading);
    return loading;
  }

  async #ask(presented: Presented, verifier: Verifier, previous: Entry | undefined): Promise<Entry> {
    const { settings, versions, revocations } = this.#parts;
    const [asOf, started] = [versions.latest, verifier.now()];
    let result: Verified | undefined;
    try {
      const verify = (deadline: Deadline) => verifier.authenticator.verify(presented.credential, deadline);
      const renew = previous && verifier.renewal?.renew;
      result = await withDeadline(settings.timeout, "CALLBACK_TIMEOUT", (deadline) =>
        renew
          ? renew(presented.credential, previous.standing).then((found) => found ?? verify(deadline))
          : verify(deadline),
      );
    } catch (error) {
      throw withoutCredential(error, presented);
    }
    if (!result) throw new AuthError("CREDENTIAL_INVALID");
    const entry = toEntry(result, verifier, asOf, started);
    const now = verifier.now();
    if (!(now < expiresAt(entry) + verifier.tolerance)) throw expiryOf(entry.verified, now, verifier.tolerance);
    revocations.assertClear(entry);
    return entry;
  }
}

/** An authenticator's error may quote the credential, and causes are logged. */
function withoutCredential(error: unknown, { credential }: Presented): AuthError {
  if (error instanceof AuthError && error.cause === undefined) return error;
  const known = error instanceof AuthError ? error : undefined;
  const cause = redact(describeError(known ? known.cause : error), [credential], "[credential]");
  return new AuthError(known?.reason ?? "CALLBACK_FAILED", { cause, retryAfterSeconds: known?.retryAfterSeconds });
}
