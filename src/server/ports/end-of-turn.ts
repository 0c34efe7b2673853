// From the module, so that a test's fake timers cannot swallow the call and leave the list to grow.
import { setImmediate } from "node:timers";
import { detached } from "../../model/call.js";

/** Gives a function that collects items, for `visit` to get each at the end of this turn of the event loop. */
export function atEndOfTurn<T>(visit: (item: T) => void): (item: T) => void {
  const items: T[] = [];
  const visitAll = () => {
    for (const item of items.splice(0)) visit(item);
  };
  return (item) => {
    if (items.push(item) === 1) detached(() => setImmediate(visitAll));
  };
}
