import type { Standing } from "../model/authenticator.js";
import { AuthError } from "../model/errors.js";
import type { Logger } from "../model/logger.js";
import { parseFunction, toList } from "../options/parse.js";
import { discoveryUrl, type Fetch, parseSecureUrl } from "./fetch-json.js";
import type { Key } from "./key.js";
import { type KeyInput, parseKeys } from "./parse.js";
import { type RemoteKeyOptions, RemoteKeys } from "./remote.js";
import { unquote } from "./text.js";

/** Where an issuer's keys come from. */
export interface KeyOptions {
  /** Keys, the URL of a JWKS or of a map from key id to certificate, or a list of these. Default: OIDC discovery. */
  readonly keys?: KeyInput | URL | readonly (KeyInput | URL)[];
  readonly remoteKeys?: RemoteKeyOptions;
  readonly fetch?: Fetch;
}

/** All the keys of one issuer, local and remote. */
export class KeySet {
  readonly #local: Key[] = [];
  readonly #remote: RemoteKeys[] = [];
  /** All callers of one key share its function. */
  readonly #watchers = new WeakMap<Key, () => Standing>();

  /** Without keys, `issuer` is discovered. `use` is the JWK `use` of signature keys, where it is not `sig`. */
  constructor(name: string, options: KeyOptions, context: { now: () => number; issuer?: string; use?: string }) {
    const { now, issuer, use } = context;
    const fetch = parseFunction<Fetch>(`${name}: fetch`, options.fetch ?? ((url, init) => globalThis.fetch(url, init)));
    const addRemote = (url: URL, issuer?: string) =>
      this.#remote.push(new RemoteKeys(`${name}: remoteKeys`, { url, issuer, use, fetch, now }, options.remoteKeys));

    if (options.keys === undefined && issuer !== undefined) {
      addRemote(discoveryUrl(`${name}: without keys, issuer`, issuer), issuer);
    }
    for (const input of toList(options.keys)) {
      const text = typeof input === "string" ? unquote(input) : input instanceof URL ? input.href : "";
      if (/^[a-z]{2,10}:\/\//i.test(text)) addRemote(parseSecureUrl(`${name}: keys`, text));
      else this.#local.push(...parseKeys(`${name}: keys`, input as KeyInput, use));
    }
    if (this.#local.length + this.#remote.length === 0) throw new TypeError(`${name}: keys must hold at least one key`);
  }

  /** The keys that are at hand. */
  get keys(): readonly Key[] {
    return this.#remote.length === 0 ? this.#local : this.#local.concat(...this.#remote.map((remote) => remote.keys));
  }

  /** Ever later lists of keys, for one that is not at hand: after any fetch that is due, and then after a fresh look. */
  async *search(): AsyncGenerator<readonly Key[]> {
    const versions = this.#remote.map((remote) => remote.version);
    for (const again of [false, true]) {
      // Keys that have only just been fetched are not fetched again.
      const loads = this.#remote.map((remote, index) => remote.load(again && remote.version === versions[index]));
      yield (await Promise.all(loads)).flat();
    }
  }

  /** Set while some keys cannot be fetched, so that a missing one may well exist. */
  get outage(): AuthError | undefined {
    return this.#remote.map((remote) => remote.outage).find(Boolean);
  }

  /** A quick way to ask, later, whether a key is still trusted. Local keys always are. */
  watch(key: Key): (() => Standing) | undefined {
    if (this.#local.includes(key)) return undefined;
    const owner = this.#remote.find((remote) => remote.has(key));
    const watcher = owner && this.#watchers.get(key);
    if (watcher) return watcher;
    const standing = () =>
      owner?.has(key) ? owner.standing : new AuthError("KEY_UNKNOWN", { cause: "the key was withdrawn" });
    this.#watchers.set(key, standing);
    return standing;
  }

  /** The age of the oldest remote keys, in milliseconds. */
  get age(): number | undefined {
    const ages = this.#remote.flatMap((remote) => remote.age ?? []);
    return ages.length === 0 ? undefined : Math.max(...ages);
  }

  /** Rejects if a remote source has no usable keys. */
  async check(): Promise<void> {
    for (const remote of this.#remote) {
      if ((await remote.load(false)).length > 0) continue;
      throw remote.outage ?? new AuthError("KEYS_UNAVAILABLE", { cause: "the issuer publishes no usable key" });
    }
  }

  logTo(logger: Logger): void {
    for (const remote of this.#remote) remote.logger = logger;
  }
}
