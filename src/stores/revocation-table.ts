import type { Revocation } from "../model/store.js";

// Growing one Map of a million keys stalls the event loop. Many small ones grow, and are pruned, a little at a time.
const SHARDS = 512;
/** Times are kept as seconds since start-up, which V8 stores without boxing. */
const now = () => performance.now() / 1000;

/** The live revocations, in memory. */
export class RevocationTable {
  /** Changes whenever a lookup could give a new refusal. */
  version = 0;
  readonly #expiries: Map<string, number>[] = [];
  readonly #cutoffs: Map<string, number>[] = [];
  #nextToPrune = 0;

  add({ key, cutoff, ttl }: Revocation): void {
    const shard = shardOf(key);
    raise(this.#expiries, shard, key, Math.ceil(now() + ttl / 1000));
    if (cutoff !== undefined) raise(this.#cutoffs, shard, key, cutoff);
    this.version++;
  }

  /** The latest issue time that the key refuses: `Infinity` for any, `undefined` if it is not revoked. */
  cutoff(key: string): number | undefined {
    const shard = shardOf(key);
    const expiry = this.#expiries[shard]?.get(key);
    if (expiry === undefined || expiry <= now()) return undefined;
    return this.#cutoffs[shard]?.get(key) ?? Number.POSITIVE_INFINITY;
  }

  /** Drops what has expired from the next few shards. */
  prune(shards: number): void {
    const time = now();
    for (let step = 0; step < shards; step++) {
      const shard = this.#nextToPrune;
      this.#nextToPrune = (shard + 1) % SHARDS;
      this.#expiries[shard]?.forEach((expiry, key, expiries) => {
        if (expiry > time) return;
        expiries.delete(key);
        this.#cutoffs[shard]?.delete(key);
      });
    }
  }

  *entries(): Generator<Revocation> {
    for (let shard = 0; shard < SHARDS; shard++) {
      for (const [key, expiry] of this.#expiries[shard] ?? []) {
        const ttl = Math.ceil((expiry - now()) * 1000);
        if (ttl > 0) yield { key, cutoff: this.#cutoffs[shard]?.get(key), ttl };
      }
    }
  }
}

function shardOf(key: string): number {
  return ((key.charCodeAt(0) * 79 + key.charCodeAt(1)) * 79 + key.charCodeAt(2)) & (SHARDS - 1);
}

function raise(shards: Map<string, number>[], shard: number, key: string, value: number): void {
  shards[shard] ??= new Map();
  if (value > (shards[shard].get(key) ?? -1)) shards[shard].set(key, value);
}
