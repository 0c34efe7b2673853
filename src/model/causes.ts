// The causes of refusals that are about a token's claims. Each gives both sides, for the log.

const MAX_QUOTE = 200;

/** A value that a client or an issuer wrote, as text of bounded length. */
export function quote(value: unknown): string {
  const text = JSON.stringify(value) ?? "missing";
  return text.length > MAX_QUOTE ? `${text.slice(0, MAX_QUOTE)}…` : text;
}

/** Differences that are easy to overlook, with the form of a name in which each vanishes. */
const NEAR_MISSES: [difference: string, without: (name: string) => string][] = [
  ["a final slash", (name) => name.replace(/\/$/, "")],
  ["the scheme", (name) => name.replace(/^https?:\/\//, "")],
  ["letter case", (name) => name.toLowerCase()],
  ["white space", (name) => name.trim()],
];

/** Says that `what` is none of the values that were expected. */
export function mismatch(what: string, found: unknown, expected: readonly unknown[]): string {
  const texts = (values: readonly unknown[]) => values.filter((value) => typeof value === "string");
  const [ours, theirs] = [texts(expected), texts([found].flat())];
  const near = NEAR_MISSES.find(([, without]) =>
    theirs.some((one) => ours.some((our) => our !== one && without(our) === without(one))),
  );
  const wanted = expected.map(quote).join(" or ");
  return `${what} is ${quote(found)}, not ${wanted}${near ? `; they differ only in ${near[0]}` : ""}`;
}

/** Says how far a time lies from this node's clock. All three are in milliseconds. */
export function skew(what: string, time: number, now: number, tolerance: number): string {
  const distance = `${Math.round(Math.abs(time - now) / 1000)} s ${time > now ? "ahead of" : "behind"}`;
  const [theirs, ours] = [time, now].map((ms) => new Date(ms).toJSON() ?? "no date");
  return `${what} is ${theirs}, ${distance} this node's ${ours}; clockTolerance is ${tolerance / 1000} s`;
}
