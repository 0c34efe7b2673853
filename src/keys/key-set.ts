import type { Standing } from "../model/authenticator.js";
import { AuthError } from "../model/errors.js";
import { defaultLogger, type Logger } from "../model/logger.js";
import { isRecord, parseFlag, parseFunction, toList } from "../options/parse.js";
import { discoveryUrl, type Fetch, parseSecureUrl } from "./fetch-json.js";
import type { Key } from "./key.js";
import { isTemplate, KeysById } from "./keys-by-id.js";
import { type KeyInput, readKeys, type Skipped } from "./parse.js";
import { parseRemoteLimits, type RemoteKeyOptions, RemoteKeys, warnOfSkipped } from "./remote.js";
import { isPadded } from "./secret.js";
import { unquote } from "./text.js";

/** Where an issuer's keys come from. */
export interface KeyOptions {
  /** Keys, their URL, a URL with `{kid}` where each has its own, or a list of these. Default: OIDC discovery. */
  readonly keys?: KeyInput | URL | readonly (KeyInput | URL)[];
  readonly remoteKeys?: RemoteKeyOptions;
  readonly fetch?: Fetch;
  /** Allows plain http beyond loopback, as inside Compose or a cluster. Whoever is on that network can forge callers. */
  readonly dangerouslyAllowHttp?: boolean;
}

export const KEY_OPTIONS = ["keys", "remoteKeys", "fetch", "dangerouslyAllowHttp"] as const;

/** All the keys of one issuer, local and remote. */
export class KeySet {
  readonly #local: Key[] = [];
  readonly #skipped: Skipped[] = [];
  readonly #remote: RemoteKeys[] = [];
  readonly #byId: KeysById[] = [];
  /** All callers of one key share its function. */
  readonly #watchers = new WeakMap<Key, () => Standing>();
  readonly #allowsHttp: boolean;
  readonly #warn: Logger["warn"];
  #logger: Logger = defaultLogger;

  /** Without keys, `issuer` is discovered. `use` is the JWK `use` of signature keys, where it is not `sig`. */
  constructor(name: string, options: KeyOptions, context: { now: () => number; issuer?: string; use?: string }) {
    const { now, issuer, use } = context;
    const fetch = parseFunction<Fetch>(`${name}: fetch`, options.fetch ?? ((url, init) => globalThis.fetch(url, init)));
    const allowHttp = parseFlag(`${name}: dangerouslyAllowHttp`, options.dangerouslyAllowHttp);
    this.#allowsHttp = allowHttp;
    this.#warn = (fields, message) => this.#logger.warn({ issuer: issuer ?? name, ...fields }, message);
    const sourceAt = (url: URL) => {
      const limits = parseRemoteLimits(`${name}: remoteKeys`, options.remoteKeys);
      return { url, use, fetch, now, allowHttp, limits, warn: this.#warn };
    };

    if (options.keys === undefined && issuer !== undefined) {
      const url = discoveryUrl(`${name}: without keys, issuer`, issuer, allowHttp);
      this.#remote.push(new RemoteKeys({ ...sourceAt(url), issuer }));
    }
    // The members of a JWKS, given as a list, are still a set.
    const inputs = toList<unknown>(options.keys);
    const isJwks = inputs.length > 1 && inputs.every((input) => isRecord(input) && "kty" in input);
    for (const input of isJwks ? [{ keys: inputs }] : inputs) {
      const text = typeof input === "string" ? unquote(input) : input instanceof URL ? input.href : "";
      const url = /^[a-z]{2,10}:\/\//i.test(text) && parseSecureUrl(`${name}: keys`, text, allowHttp);
      if (!url) this.#addLocal(`${name}: keys`, input as KeyInput, use);
      else if (isTemplate(`${name}: keys`, url)) this.#byId.push(new KeysById(sourceAt(url)));
      else this.#remote.push(new RemoteKeys(sourceAt(url)));
    }
    if (this.isLocal && this.#local.length === 0) throw new TypeError(`${name}: keys must hold at least one key`);
  }

  #addLocal(name: string, input: KeyInput, use: string | undefined): void {
    const { keys, skipped } = readKeys(name, input, use);
    this.#local.push(...keys);
    this.#skipped.push(...skipped);
  }

  /** Whether no key is fetched. */
  get isLocal(): boolean {
    return this.#remote.length + this.#byId.length === 0;
  }

  /** The keys that are at hand for a token with this key id. */
  keysFor(id: string | undefined): readonly Key[] {
    if (this.isLocal) return this.#local;
    const remotes = [...this.#remote, ...this.#byId.flatMap((byId) => byId.held(id) ?? [])];
    return this.#local.concat(...remotes.map((remote) => remote.keys));
  }

  /**
   * Ever later lists of keys, for one that is not at hand: after any fetch that is needed, after a fresh look, and from
   * the id's own URL. It returns an error if some keys could not be fetched, since the missing one may well exist.
   */
  async *search(id: string | undefined): AsyncGenerator<readonly Key[], AuthError | undefined> {
    const versions = this.#remote.map((remote) => remote.version);
    for (const again of [false, true]) {
      // Keys that have only just been fetched are not fetched again.
      const loads = this.#remote.map((remote, index) => remote.load(again && remote.version === versions[index]));
      yield (await Promise.all(loads)).flat();
    }
    const asked = [...this.#remote];
    for (const byId of this.#byId) {
      const remote = await byId.load(id);
      if (!remote) continue;
      asked.push(remote);
      yield remote.keys;
    }
    return asked.map((remote) => remote.outage).find(Boolean);
  }

  /** A quick way to ask, later, whether a key is still trusted. Local keys always are. */
  watch(key: Key): (() => Standing) | undefined {
    if (this.#local.includes(key)) return undefined;
    const owner = this.#fetched.find((remote) => remote.has(key));
    const watcher = owner && this.#watchers.get(key);
    if (watcher) return watcher;
    const standing = () =>
      owner?.has(key) ? owner.standing : new AuthError("KEY_UNKNOWN", { cause: "the key was withdrawn" });
    this.#watchers.set(key, standing);
    return standing;
  }

  get #fetched(): RemoteKeys[] {
    return this.#remote.concat(...this.#byId.map((byId) => byId.all));
  }

  /** The age of the oldest fetched set, in milliseconds. A key with a URL of its own ages once it is out of use. */
  get age(): number | undefined {
    const ages = this.#remote.flatMap((remote) => remote.age ?? []);
    return ages.length === 0 ? undefined : Math.max(...ages);
  }

  /** Rejects if a fetched set has no usable keys. */
  async check(): Promise<void> {
    for (const remote of this.#remote) {
      if ((await remote.load(false)).length > 0) continue;
      throw remote.outage ?? new AuthError("KEYS_UNAVAILABLE", { cause: "the issuer publishes no usable key" });
    }
  }

  /** Also says what there is to say about the options. */
  logTo(logger: Logger): void {
    this.#logger = logger;
    for (const skipped of this.#skipped) warnOfSkipped(this.#warn, skipped);
    if (this.#local.some(isPadded)) {
      this.#warn({}, "an HMAC secret has white space around it, which counts; trim it unless the issuer's has it too");
    }
    if (this.#allowsHttp) this.#warn({}, "dangerouslyAllowHttp is on: whoever is on the network can replace the keys");
  }
}
