/** How many letters must be added, dropped, changed or swapped with their neighbour to make one text the other. */
function distance(a: string, b: string): number {
  const rows = [Array.from({ length: b.length + 1 }, (_, j) => j)];
  const at = (i: number, j: number) => rows[i]?.[j] ?? Number.POSITIVE_INFINITY;
  for (let i = 1; i <= a.length; i++) {
    const row = [i];
    rows.push(row);
    for (let j = 1; j <= b.length; j++) {
      const changed = at(i - 1, j - 1) + (a[i - 1] === b[j - 1] ? 0 : 1);
      const swapped = a[i - 1] === b[j - 2] && a[i - 2] === b[j - 1] ? at(i - 2, j - 2) + 1 : changed;
      row.push(Math.min(changed, swapped, at(i - 1, j) + 1, at(i, j - 1) + 1));
    }
  }
  return at(a.length, b.length);
}

/** Whether, after their prefix, two names share a word and each has at most one that the other lacks. */
function differsByAWord(a: string, b: string): boolean {
  const [ours, theirs] = [a.split("_").slice(1), b.split("_").slice(1)];
  const shared = ours.filter((word) => theirs.includes(word)).length;
  return shared > 0 && Math.max(ours.length, theirs.length) - shared <= 1;
}

/** The variables that an unknown one may have been meant for: those a slip away, or else those a word away. */
export function similarNames(unknown: string, known: readonly string[]): string[] {
  const name = unknown.toUpperCase();
  const family = known.filter((one) => one.split("_")[0] === name.split("_")[0]);
  // Two letters make another word of a short name, as in SERVER_ROOT and SERVER_HOST.
  const slips = family.filter((one) => distance(name, one) <= (one.length > 12 ? 2 : 1));
  const similar = slips.length > 0 ? slips : family.filter((one) => differsByAWord(name, one));
  return similar.sort((a, b) => distance(name, a) - distance(name, b)).slice(0, 3);
}
