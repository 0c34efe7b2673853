export function quantile(values, q) {
  const sorted = Float64Array.from(values).sort();
  return sorted[Math.min(Math.floor(sorted.length * q), sorted.length - 1)];
}

const median = (values) => quantile(values, 0.5);

/** A median with the lowest and highest value. */
export function spread(values, digits) {
  const [middle, low, high] = [median(values), Math.min(...values), Math.max(...values)].map((v) => v.toFixed(digits));
  return `${middle} (${low}–${high})`;
}

/** Ratios are taken round by round, so that a slow spell of the machine weighs on both sides. */
export const ratios = (a, b) => a.map((value, round) => value / b[round]);

const SLICES = 10;
const mean = (values) => values.reduce((sum, value) => sum + value, 0) / values.length;

/**
 * Gives each contender's result for each round, by name. A shared machine changes speed from second to second, so a
 * round is cut into short slices, which the contenders take in turn.
 */
export async function interleave(rounds, contenders, combine = mean) {
  const names = Object.keys(contenders);
  const results = Object.fromEntries(names.map((name) => [name, []]));
  for (let round = 0; round < rounds; round++) {
    const slices = Object.fromEntries(names.map((name) => [name, []]));
    for (let turn = 0; turn < SLICES * names.length; turn++) {
      const name = names[(round + turn) % names.length];
      slices[name].push(await contenders[name]());
    }
    for (const name of names) results[name].push(await combine(slices[name], name));
  }
  return results;
}

export function printTable(title, head, rows) {
  const lines = [head, head.map(() => "---"), ...rows].map((cells) => `| ${cells.join(" | ")} |`);
  console.log(`\n### ${title}\n\n${lines.join("\n")}`);
}
