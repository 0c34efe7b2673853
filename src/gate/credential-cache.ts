import { hash } from "node:crypto";
import type { Authenticator, Verified } from "../model/authenticator.js";
import { expiryOf } from "../model/caller.js";
import { type Deadline, type MaybePromise, withDeadline } from "../model/deadline.js";
import { AuthError, describeError } from "../model/errors.js";
import { redact } from "../model/redact.js";
import { BoundedCache } from "./bounded-cache.js";
import type { ConcurrencyLimit } from "./concurrency-limit.js";
import { type Entry, expiresAt, toEntry, toVerifier, type Verifier } from "./entry.js";
import type { Settings } from "./options.js";
import type { LiveRevocations } from "./revocations.js";
import { chooseAuthenticator, type Presented } from "./sources.js";
import type { Versions } from "./versions.js";

interface Parts {
  readonly settings: Settings;
  readonly versions: Versions;
  readonly revocations: LiveRevocations;
  readonly lookups: ConcurrencyLimit;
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

  /** The entry for a credential: at once if it is cached. The caller of this must still check revocation. */
  resolve(presented: Presented): MaybePromise<Entry> {
    const { settings, versions, lookups } = this.#parts;
    if (presented.credential.length > settings.maxTokenBytes) throw new AuthError("TOKEN_TOO_LARGE");
    const key = hash("sha256", presented.credential, "binary");
    const known = this.#known(key, presented);
    if (known && this.#isFresh(known)) {
      this.hits++;
      return known;
    }
    this.misses++;
    const verifier = known?.verifier ?? this.#choose(presented);
    // An authenticator that allows no caching may be counting uses, so each call asks it exactly once.
    if (verifier.ttl === 0 && !verifier.renewal) return this.#verify(presented, verifier, undefined);
    const load = () => this.#load(key, presented, verifier);
    if (verifier.isFixed) return load();
    const lookUp = () => versions.lookUp(load, (entry) => entry.verified);
    return known && versions.everyone > known.asOf ? lookups(lookUp, settings.timeout) : lookUp();
  }

  #known(key: string, { source }: Presented): Entry | undefined {
    const cached = this.#cache.get(key);
    return cached?.source === source ? cached : undefined;
  }

  #isFresh(entry: Entry): boolean {
    const { verifier } = entry;
    const isFresh =
      verifier.now() < entry.cachedUntil &&
      (entry.standing?.() ?? "good") === "good" &&
      (verifier.isFixed || !this.#parts.versions.isStale(entry.verified, entry.asOf));
    // For good, whatever `standing` says later.
    if (!isFresh) entry.cachedUntil = 0;
    return isFresh;
  }

  #choose(presented: Presented): Verifier {
    try {
      return this.#verifiers.get(chooseAuthenticator(presented)) as Verifier;
    } catch (error) {
      throw withoutCredential(error, presented);
    }
  }

  /** Concurrent calls with one credential share a verification. */
  #load(key: string, presented: Presented, verifier: Verifier): MaybePromise<Entry> {
    const known = this.#known(key, presented);
    if (known && this.#isFresh(known)) return known;
    const flight = key + presented.source.id;
    const underWay = this.#verifying.get(flight);
    if (underWay) return underWay;
    const loading = this.#verify(presented, verifier, known).then(
      (entry) => {
        this.#verifying.delete(flight);
        this.#cache.set(key, entry);
        return entry;
      },
      (error) => {
        this.#verifying.delete(flight);
        // After an outage, the old entry still spares a signature check and still says that the caller must queue.
        if (known && error?.code === "unauthenticated") this.#cache.delete(key);
        throw error;
      },
    );
    this.#verifying.set(flight, loading);
    return loading;
  }

  async #verify(presented: Presented, verifier: Verifier, previous: Entry | undefined): Promise<Entry> {
    const { settings, versions, revocations } = this.#parts;
    if (revocations.starting) await revocations.starting;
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
    const entry = toEntry(result, presented.source, verifier, asOf, started);
    if (!(verifier.now() < expiresAt(entry) + verifier.tolerance)) throw expiryOf(entry.verified);
    revocations.assertClear(entry);
    entry.profile = previous?.profile;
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
