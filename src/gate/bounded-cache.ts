import { LRUCache } from "lru-cache";

/** Of this many newcomers to a full cache, one pushes an older entry out. */
const ADMIT_ONE_IN = 8;

/**
 * A cache that takes memory only as it fills. Plain LRU never hits once more users than it holds call in rotation, since
 * it drops each just before their turn. So in a full cache, a newcomer that has not been used mostly makes way for the
 * next (bimodal insertion: Qureshi and others, ISCA 2007).
 */
export class BoundedCache<V extends object> {
  readonly #entries: LRUCache<string, V>;
  readonly #isDead: (value: V) => boolean;
  #newcomer: string | undefined;
  #overflows = 0;

  /** `isDead` tells an entry that will never be used again. */
  constructor(max: number, isDead: (value: V) => boolean) {
    // With `max`, it would allocate all its slots at once.
    this.#entries = new LRUCache({ maxSize: max, sizeCalculation: () => 1 });
    this.#isDead = isDead;
  }

  get size(): number {
    return this.#entries.size;
  }

  get(key: string): V | undefined {
    if (key === this.#newcomer) this.#newcomer = undefined;
    return this.#entries.get(key);
  }

  set(key: string, value: V): void {
    const entries = this.#entries;
    if (!entries.has(key)) this.#makeRoomFor(key);
    entries.set(key, value);
  }

  delete(key: string): void {
    this.#entries.delete(key);
  }

  #makeRoomFor(key: string): void {
    const entries = this.#entries;
    // Two for each that comes, so that the cache shrinks back to the live ones with no timer.
    for (let dropped = 0; dropped < 2; dropped++) {
      const [oldest] = entries.rvalues();
      if (!oldest || !this.#isDead(oldest)) break;
      entries.pop();
    }
    const isFull = entries.size >= entries.maxSize;
    if (isFull && this.#newcomer !== undefined && ++this.#overflows % ADMIT_ONE_IN !== 0)
      entries.delete(this.#newcomer);
    this.#newcomer = isFull ? key : undefined;
  }
}
