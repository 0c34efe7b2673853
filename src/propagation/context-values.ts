// Connect is an optional dependency, so the shapes of its context values are repeated here.

/** Names one context value. */
export interface ContextKey<T> {
  id: symbol;
  defaultValue: T;
}

/** The values that travel with one call. */
export interface ContextValues {
  get<T>(key: ContextKey<T>): T;
  set<T>(key: ContextKey<T>, value: T): this;
  delete(key: ContextKey<unknown>): this;
}

/** Values of one call's own, laid over an adapter's, which may be one object for all calls. */
export class CallValues implements ContextValues {
  readonly #own: Record<symbol, unknown> = {};
  readonly #base: ContextValues | undefined;

  constructor(base?: ContextValues) {
    this.#base = base;
  }

  get<T>(key: ContextKey<T>): T {
    return key.id in this.#own ? (this.#own[key.id] as T) : this.#base ? this.#base.get(key) : key.defaultValue;
  }

  set<T>(key: ContextKey<T>, value: T): this {
    this.#own[key.id] = value;
    return this;
  }

  delete(key: ContextKey<unknown>): this {
    return this.set(key, key.defaultValue);
  }
}
