/** A request that has not been answered in full. */
export interface InFlight {
  /** When a stream last carried a message. `undefined` for a call, which is waited for. */
  activeAt(): number | undefined;
  /** Ends it at once, with `unavailable` where the protocol has a way to say so. */
  end(): void;
}

/** A class, since V8 may come to make an object literal in its old generation, which would keep the request. */
class Entry {
  readonly request: InFlight;
  /** Its place in the list, or -1 once it has left. */
  index: number;

  constructor(request: InFlight, index: number) {
    this.request = request;
    this.index = index;
  }
}

/**
 * A server's requests in flight, in no order. It is not a `Set`, since the tables that V8 discards as a set's members
 * come and go still point to them, which keeps every request in memory until a full collection.
 */
export class InFlightList {
  readonly #entries: Entry[] = [];

  get requests(): InFlight[] {
    return this.#entries.map(({ request }) => request);
  }

  /** Returns what takes the request out again, which may be called more than once. */
  add(request: InFlight): () => void {
    const entry = new Entry(request, this.#entries.length);
    this.#entries.push(entry);
    return () => this.#remove(entry);
  }

  /** Ends the requests that `isDue` picks, and takes them out. */
  end(isDue: (request: InFlight) => boolean): void {
    for (const entry of this.#entries.filter(({ request }) => isDue(request))) {
      if (this.#remove(entry)) entry.request.end();
    }
  }

  #remove(entry: Entry): boolean {
    if (entry.index < 0) return false;
    const last = this.#entries.pop() as Entry;
    if (last !== entry) {
      last.index = entry.index;
      this.#entries[last.index] = last;
    }
    entry.index = -1;
    return true;
  }
}
