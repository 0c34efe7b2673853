interface Emitter {
  on(event: string, listener: () => void): unknown;
  off(event: string, listener: () => void): unknown;
}

/**
 * `emitter.once`, for a request's events. Node's own keeps the listener in a record that V8 may come to allocate in its
 * old generation, from where it holds the whole request in memory until a full collection.
 */
export function listenOnce(emitter: Emitter, event: string, listener: () => void): void {
  emitter.on(event, function once() {
    emitter.off(event, once);
    listener();
  });
}
