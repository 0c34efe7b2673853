import type { Standing } from "../model/authenticator.js";
import { withDeadline } from "../model/deadline.js";
import { AuthError, describeError } from "../model/errors.js";
import { defaultLogger, type Logger } from "../model/logger.js";
import { checkOptions, type Duration, parseCount, parseDuration, parseTimeout } from "../options/parse.js";
import { discoveredEndpoint, type Fetch, fetchJson } from "./fetch-json.js";
import type { Key } from "./key.js";
import { parsePublishedKeys } from "./parse.js";

/** How remote keys are fetched and kept. */
export interface RemoteKeyOptions {
  /** For one fetch, discovery included. Default `"3s"`. */
  readonly timeout?: Duration;
  /** The largest document. Default 512 KiB. */
  readonly maxBytes?: number;
  /** How long keys are fresh when the response has no `max-age`. Default `"10m"`. */
  readonly maxAge?: Duration;
  /** The least time between two fetches for an unknown key. Default `"5s"`. */
  readonly cooldown?: Duration;
  /** How long past their freshness the last good keys serve while fetches fail. Default `"1h"`. */
  readonly maxStale?: Duration;
}

/** Where remote keys are, and what to fetch them with. */
export interface RemoteKeySource {
  readonly url: URL;
  /** Set when `url` is the discovery document of this issuer. */
  readonly issuer?: string;
  readonly use?: string;
  readonly fetch: Fetch;
  readonly now: () => number;
}

const MIN_AGE = 1000;
const MAX_AGE = 86_400_000;
const MAX_BACKOFF = 30_000;
/** The longest that a token with a known key waits for a revalidation. */
const REVALIDATION_WAIT = 1000;

/** One issuer's published keys. They are fetched on use, so no timer runs. */
export class RemoteKeys {
  logger: Logger = defaultLogger;
  readonly #source: RemoteKeySource;
  readonly #limits;
  #keys: readonly Key[] = [];
  #fetchedAt: number | undefined;
  #lifetime = 0;
  #fetching: Promise<void> | undefined;
  #version = 0;
  #failures = 0;
  #lastError: unknown;
  #retryAt = Number.NEGATIVE_INFINITY;
  #searchAt = Number.NEGATIVE_INFINITY;

  constructor(name: string, source: RemoteKeySource, options: RemoteKeyOptions = {}) {
    checkOptions(name, options, ["timeout", "maxBytes", "maxAge", "cooldown", "maxStale"]);
    this.#source = source;
    this.#limits = {
      timeout: parseTimeout(`${name}.timeout`, options.timeout ?? "3s"),
      maxBytes: parseCount(`${name}.maxBytes`, options.maxBytes ?? 512 * 1024),
      maxAge: parseDuration(`${name}.maxAge`, options.maxAge ?? "10m"),
      cooldown: parseDuration(`${name}.cooldown`, options.cooldown ?? "5s"),
      maxStale: parseDuration(`${name}.maxStale`, options.maxStale ?? "1h", { min: 0 }),
    };
  }

  get age(): number | undefined {
    return this.#fetchedAt === undefined ? undefined : this.#source.now() - this.#fetchedAt;
  }

  /** The keys that may be used without waiting. */
  get keys(): readonly Key[] {
    return this.#state() === "good" ? this.#keys : [];
  }

  /** Why a key that is not in the set cannot be called unknown, if the set could not be fetched. */
  get outage(): AuthError | undefined {
    return this.#failures > 0 ? new AuthError("KEYS_UNAVAILABLE", { cause: this.#lastError }) : undefined;
  }

  has(key: Key): boolean {
    return this.#keys.includes(key);
  }

  /** Whether the keys in the set may still be relied on. */
  get standing(): Standing {
    const state = this.#state();
    return state === "lost" ? (this.outage ?? "unsure") : state;
  }

  /** Counts successful fetches. */
  get version(): number {
    return this.#version;
  }

  /** The keys, revalidated if they are due. With `search`, fetches even fresh ones, at most once per cooldown. */
  async load(search: boolean): Promise<readonly Key[]> {
    const now = this.#source.now();
    const state = this.#state();
    if (state === "good" && search && now >= this.#searchAt) {
      this.#searchAt = now + this.#limits.cooldown;
      this.#refresh();
    }
    if (state === "unsure" && !search) {
      await Promise.resolve(withDeadline(REVALIDATION_WAIT, "KEYS_UNAVAILABLE", () => this.#fetching)).catch(() => {});
    } else if (state === "lost" || search) {
      await this.#fetching;
    }
    return this.#state() === "lost" ? [] : this.#keys;
  }

  /** Also starts a fetch a little before the keys are due, so that a busy server never waits for one. */
  #state(): "good" | "unsure" | "lost" {
    const age = this.age ?? Number.POSITIVE_INFINITY;
    if (age >= this.#lifetime * 0.9) this.#refresh();
    if (age < this.#lifetime) return "good";
    if (age >= this.#lifetime + this.#limits.maxStale) return "lost";
    return this.#failures > 0 ? "good" : "unsure";
  }

  #refresh(): void {
    if (this.#fetching || this.#source.now() < this.#retryAt) return;
    this.#fetching = Promise.resolve(
      withDeadline(this.#limits.timeout, "KEYS_UNAVAILABLE", (d) => this.#fetch(d.signal)),
    )
      .then(({ keys, lifetime }) => {
        // A key that is still published keeps its object, which is how cached callers know that it stands.
        const held = new Map(this.#keys.map((key) => [fingerprint(key), key]));
        const fetched = new Map(keys.map((key) => [fingerprint(key), key]));
        this.#keys = [...fetched].map(([print, key]) => held.get(print) ?? key);
        this.#fetchedAt = this.#source.now();
        this.#lifetime = lifetime;
        this.#version++;
        this.#failures = 0;
      })
      .catch((error) => {
        this.#lastError = error;
        this.#retryAt = this.#source.now() + Math.min(500 * 2 ** this.#failures++, MAX_BACKOFF);
        this.logger.warn({ host: this.#source.url.host, cause: describeError(error) }, "cannot fetch keys");
      })
      .finally(() => {
        this.#fetching = undefined;
      });
  }

  async #fetch(signal: AbortSignal): Promise<{ keys: Key[]; lifetime: number }> {
    const { fetch, issuer, url, use } = this.#source;
    const get = (from: URL) => fetchJson(fetch, from, this.#limits.maxBytes, { signal });
    const { body, headers } = await get(issuer ? discoveredEndpoint((await get(url)).body, issuer, "jwks_uri") : url);
    return { keys: parsePublishedKeys(body, use), lifetime: freshness(headers) ?? this.#limits.maxAge };
  }
}

function fingerprint({ id, jwk, object }: Key): string {
  return JSON.stringify([id, jwk?.alg, jwk?.issuer, object.export({ format: "jwk" })]);
}

/** How long a response may be kept (RFC 9111, section 4.2), held between a second and a day. */
function freshness(headers: Headers): number | undefined {
  const control = headers.get("cache-control") ?? "";
  if (/\bno-(store|cache)\b/i.test(control)) return MIN_AGE;
  const maxAge = /(?:^|[\s,])max-age="?(\d+)/i.exec(control)?.[1];
  if (maxAge === undefined) return undefined;
  const age = Math.max(Number.parseInt(headers.get("age") ?? "", 10) || 0, 0);
  return Math.min(Math.max((Number(maxAge) - age) * 1000 || 0, MIN_AGE), MAX_AGE);
}
