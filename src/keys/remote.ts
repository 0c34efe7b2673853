import type { Standing } from "../model/authenticator.js";
import { withDeadline } from "../model/deadline.js";
import { AuthError, describeError } from "../model/errors.js";
import type { Logger } from "../model/logger.js";
import { checkOptions, type Duration, parseCount, parseDuration, parseTimeout } from "../options/parse.js";
import { discoveredEndpoint, type Fetch, fetchBytes, fetchJson, StatusError } from "./fetch-json.js";
import type { Key } from "./key.js";
import { type Reading, readPublishedKeys, type Skipped } from "./parse.js";

/** How remote keys are fetched and kept. */
export interface RemoteKeyOptions {
  /** For one fetch, discovery included. Default `"3s"`. */
  readonly timeout?: Duration;
  /** The largest document. Default 512 KiB. */
  readonly maxBytes?: number;
  /** How long keys are fresh. Default: what `Cache-Control` says, but at least a minute, or else `"10m"`. */
  readonly maxAge?: Duration;
  /** The least time between two fetches for an unknown key. Default `"5s"`. */
  readonly cooldown?: Duration;
  /** How long past their freshness the last good keys serve while fetches fail. Default `"1h"`. */
  readonly maxStale?: Duration;
}

/** Those options, checked. Times are in milliseconds. */
export interface RemoteLimits extends Record<Exclude<keyof RemoteKeyOptions, "maxAge">, number> {
  readonly maxAge: number | undefined;
}

export function parseRemoteLimits(name: string, options: RemoteKeyOptions = {}): RemoteLimits {
  checkOptions(name, options, ["timeout", "maxBytes", "maxAge", "cooldown", "maxStale"]);
  return {
    timeout: parseTimeout(`${name}.timeout`, options.timeout ?? "3s"),
    maxBytes: parseCount(`${name}.maxBytes`, options.maxBytes ?? 512 * 1024),
    maxAge: options.maxAge === undefined ? undefined : parseDuration(`${name}.maxAge`, options.maxAge),
    cooldown: parseDuration(`${name}.cooldown`, options.cooldown ?? "5s"),
    maxStale: parseDuration(`${name}.maxStale`, options.maxStale ?? "1h", { min: 0 }),
  };
}

/** Where remote keys are, and what to fetch them with. */
export interface RemoteKeySource {
  readonly url: URL;
  /** Set when `url` is the discovery document of this issuer. */
  readonly issuer?: string;
  /** Set when `url` is that of this one key. */
  readonly keyId?: string;
  readonly use?: string;
  readonly fetch: Fetch;
  readonly now: () => number;
  readonly allowHttp: boolean;
  readonly limits: RemoteLimits;
  readonly warn: Logger["warn"];
}

/** The floor is for Keycloak, which says `no-cache` of keys that last for months. */
const MIN_AGE = 60_000;
const DEFAULT_AGE = 600_000;
const MAX_AGE = 86_400_000;
const MAX_BACKOFF = 30_000;

export function warnOfSkipped(warn: Logger["warn"], { key, cause }: Skipped): void {
  warn({ key, cause }, "skipping a key that cannot verify tokens");
}

/** One issuer's published keys. They are fetched on use, so no timer runs. */
export class RemoteKeys {
  /** The answer by which a key's own URL last said that there is none. */
  absence: string | undefined;
  readonly #source: RemoteKeySource;
  /** What the last fetch skipped, which has been warned of. */
  #skipped = new Set<string>();
  #keys: readonly Key[] = [];
  #fetchedAt: number | undefined;
  #lifetime = 0;
  #fetching: Promise<void> | undefined;
  #version = 0;
  #failures = 0;
  #lastError: unknown;
  #retryAt = Number.NEGATIVE_INFINITY;
  #searchAt = Number.NEGATIVE_INFINITY;

  constructor(source: RemoteKeySource) {
    this.#source = source;
  }

  get age(): number | undefined {
    return this.#fetchedAt === undefined ? undefined : this.#source.now() - this.#fetchedAt;
  }

  /** The keys that may be used without waiting. */
  get keys(): readonly Key[] {
    return this.#isUsable() ? this.#keys : [];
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
    return this.#isUsable() ? "good" : (this.outage ?? "unsure");
  }

  /** Counts successful fetches. */
  get version(): number {
    return this.#version;
  }

  /** The keys, after a fetch if there are none to use. With `search`, it looks again, at most once per cooldown. */
  async load(search: boolean): Promise<readonly Key[]> {
    const now = this.#source.now();
    const isUsable = this.#isUsable();
    if (isUsable && search && now >= this.#searchAt) {
      this.#searchAt = now + this.#source.limits.cooldown;
      this.#refresh();
    }
    if (!isUsable || search) await this.#fetching;
    return this.keys;
  }

  /** Also starts a fetch in the background, a little before the keys are due. They serve until it has answered. */
  #isUsable(): boolean {
    const age = this.age ?? Number.POSITIVE_INFINITY;
    if (age >= this.#lifetime * 0.9) this.#refresh();
    return age < this.#lifetime + this.#source.limits.maxStale;
  }

  #refresh(): void {
    if (this.#fetching || this.#source.now() < this.#retryAt) return;
    this.#fetching = Promise.resolve(
      withDeadline(this.#source.limits.timeout, "KEYS_UNAVAILABLE", (d) => this.#fetch(d.signal)),
    )
      .then(({ keys, skipped, lifetime }) => {
        this.#noteSkipped(skipped);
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
        this.#source.warn({ host: this.#source.url.host, cause: describeError(error) }, "cannot fetch keys");
      })
      .finally(() => {
        this.#fetching = undefined;
      });
  }

  #noteSkipped(skipped: readonly Skipped[]): void {
    const entries = new Map(skipped.map((one) => [JSON.stringify(one), one]));
    for (const [text, one] of entries) if (!this.#skipped.has(text)) warnOfSkipped(this.#source.warn, one);
    this.#skipped = new Set(entries.keys());
  }

  async #fetch(signal: AbortSignal): Promise<Reading & { lifetime: number }> {
    const { fetch, issuer, url, use, keyId, allowHttp, limits } = this.#source;
    const metadata = issuer && (await fetchJson(fetch, url, limits.maxBytes, { signal }));
    const from = issuer ? discoveredEndpoint(metadata, issuer, "jwks_uri", allowHttp) : url;
    try {
      const { bytes, headers } = await fetchBytes(fetch, from, limits.maxBytes, { signal });
      const { keys, skipped } = readPublishedKeys(bytes, use);
      const named = keys.map((key) => ({ ...key, id: key.id ?? keyId }));
      return { keys: named, skipped, lifetime: limits.maxAge ?? freshness(headers) };
    } catch (error) {
      if (keyId === undefined || !this.#isAbsence(error)) throw error;
      this.absence = describeError(error);
      return { keys: [], skipped: [], lifetime: MIN_AGE };
    }
  }

  /** S3 answers 403 for a file that it does not have. So does a proxy that is set up wrongly, which withdraws no key. */
  #isAbsence(error: unknown): boolean {
    const status = error instanceof StatusError && error.status;
    return status === 404 || status === 410 || (status === 403 && this.#keys.length === 0);
  }
}

function fingerprint({ id, jwk, object }: Key): string {
  return JSON.stringify([id, jwk?.alg, jwk?.issuer, object.export({ format: "jwk" })]);
}

/** How long a response may be kept (RFC 9111, section 4.2), held between a minute and a day. */
function freshness(headers: Headers): number {
  const control = headers.get("cache-control") ?? "";
  if (/\bno-(store|cache)\b/i.test(control)) return MIN_AGE;
  const maxAge = /(?:^|[\s,])max-age="?(\d+)/i.exec(control)?.[1];
  if (maxAge === undefined) return DEFAULT_AGE;
  const age = Math.max(Number.parseInt(headers.get("age") ?? "", 10) || 0, 0);
  return Math.min(Math.max((Number(maxAge) - age) * 1000 || 0, MIN_AGE), MAX_AGE);
}
