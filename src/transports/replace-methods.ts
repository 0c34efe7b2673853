/**
 * Replaces methods of one call's object. Plain assignment would do the same, but V8 makes a function literal that is
 * assigned to a property in its old generation, from where it holds the whole call in memory until a full collection.
 */
export function replaceMethods<T extends object>(target: T, methods: Partial<T>): void {
  Object.assign(target, methods);
}
