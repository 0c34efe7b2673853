import { LRUCache } from "lru-cache";

/** The part of a full cache that newcomers take turns in, until they are used a second time. */
const PROBATION = 0.1;
/** One in this many stays even without that, so that those who call seldom get in too. */
const ADMIT_ONE_IN = 32;

/** With `max`, it would allocate all its slots at once. */
const lru = <V extends object | true>(maxSize: number) =>
  new LRUCache<string, V>({ maxSize, sizeCalculation: () => 1 });

/**
 * A cache that takes memory only as it fills. Plain LRU never hits once more users than it holds call in rotation, since
 * it drops each just before their turn. So in a full cache, newcomers mostly push out each other.
 */
export class BoundedCache<V extends object> {
  readonly #entries: LRUCache<string, V>;
  readonly #newcomers: LRUCache<string, true>;
  readonly #isDead: (value: V) => boolean;
  #overflows = 0;
  /** The keys still to be looked at in this round of clearing out. */
  #unswept: string[] = [];

  /** `isDead` tells an entry that will never be used again. */
  constructor(max: number, isDead: (value: V) => boolean) {
    this.#entries = lru(max);
    this.#newcomers = lru(Math.ceil(max * PROBATION));
    this.#isDead = isDead;
  }

  get size(): number {
    return this.#entries.size;
  }

  get(key: string): V | undefined {
    this.#newcomers.delete(key);
    return this.#entries.get(key);
  }

  set(key: string, value: V): void {
    if (!this.#entries.has(key)) {
      this.#sweep();
      if (this.size >= this.#entries.maxSize) this.#makeRoomFor(key);
    }
    this.#entries.set(key, value);
  }

  delete(key: string): void {
    this.#newcomers.delete(key);
    this.#entries.delete(key);
  }

  /** Looks at a few entries for each that comes, so that the cache shrinks back to the live ones with no timer. */
  #sweep(): void {
    if (this.#unswept.length === 0) this.#unswept = [...this.#entries.keys()];
    for (const key of this.#unswept.splice(-3)) {
      const value = this.#entries.peek(key);
      if (value && this.#isDead(value)) this.delete(key);
    }
  }

  /** Where this drops nothing, the least recently used entry goes. */
  #makeRoomFor(key: string): void {
    const newcomers = this.#newcomers;
    const [oldest] = newcomers.size >= newcomers.maxSize ? newcomers.rkeys() : [];
    if (oldest !== undefined && ++this.#overflows % ADMIT_ONE_IN !== 0) this.delete(oldest);
    newcomers.set(key, true);
  }
}
