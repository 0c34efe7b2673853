// Lets a framework's adapter know the routes that `protect` guards. Connect's plugins add a route for each handler at
// once, so it is those with these paths, in this turn. A path alone would not do: another server may guard the same one.
const paths = new Set<string>();

export function noteProtected(path: string): void {
  if (paths.size === 0) queueMicrotask(forgetProtected);
  paths.add(path);
}

/** Whether a route that is being added has such a handler. It says so once. */
export function takeProtected(path: string): boolean {
  return paths.delete(path);
}

export function forgetProtected(): void {
  paths.clear();
}
