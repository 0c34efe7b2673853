import { parseArgs } from "node:util";
import type { Input } from "./input.js";

/** What the process exits with. Scripts rely on these numbers. */
export const EXIT = { ok: 0, failed: 1, usage: 2, unavailable: 3, internal: 4 } as const;

/** One option, as it is parsed and as `--help` shows it. Without `value` it is a switch. */
export interface Option {
  readonly value?: string;
  readonly repeats?: boolean;
  readonly help: string;
}

/** A command's answer, for people and for programs. */
export interface Result {
  readonly exit: number;
  readonly lines: readonly string[];
  /** For standard error. */
  readonly problem?: string;
  readonly json: object;
}

/** A subcommand. It reports a mistake in its arguments or files by throwing a `TypeError`. */
export interface Command {
  readonly name: string;
  readonly summary: string;
  /** Its one optional argument that is not an option. */
  readonly operand?: Required<Omit<Option, "repeats">>;
  readonly options: Readonly<Record<string, Option>>;
  run(args: Arguments, input: Input): Promise<Result>;
}

const COMMON: Command["options"] = {
  json: { help: "Print the result, or the error, as JSON" },
  help: { help: "Print this text" },
};

/** A command line, checked. Any word of it may be a secret in the wrong place, so errors quote none. */
export class Arguments {
  readonly operand: string | undefined;
  readonly #values = new Map<string, string[]>();

  constructor(command: Command, args: string[]) {
    const known = new Map(Object.entries({ ...command.options, ...COMMON }));
    const options = Object.fromEntries(
      [...known].map(([name, { value }]) => [name, { type: value ? "string" : "boolean" } as const]),
    );
    // Strict mode would do some of these checks, but its messages quote the argument.
    const { tokens, positionals } = parseArgs({ args, options, strict: false, tokens: true });
    for (const token of tokens) {
      if (token.kind !== "option") continue;
      const { name, value, inlineValue } = token;
      const option = known.get(name);
      if (!option) {
        const which = /^--[a-z][a-z-]{0,19}$/.test(token.rawName) ? token.rawName : "an argument that starts with -";
        throw new TypeError(`${which} is not an option; see sallyport ${command.name} --help`);
      }
      if (!option.value && value !== undefined) throw new TypeError(`--${name} takes no value`);
      if (option.value && (!value || (!inlineValue && /^-./.test(value)))) {
        throw new TypeError(`--${name} needs a value: --${name} ${option.value}`);
      }
      if (this.has(name) && !option.repeats) throw new TypeError(`--${name} may be given only once`);
      this.#values.set(name, [...this.all(name), value ?? ""]);
    }
    if (positionals.length > (command.operand ? 1 : 0)) {
      throw new TypeError(`too many arguments; see sallyport ${command.name} --help`);
    }
    this.operand = positionals[0];
  }

  has(name: string): boolean {
    return this.#values.has(name);
  }

  one(name: string): string | undefined {
    return this.all(name)[0];
  }

  all(name: string): string[] {
    return this.#values.get(name) ?? [];
  }
}

/** Lines up rows in columns. */
export function columns(rows: readonly (readonly string[])[]): string[] {
  const widthOf = (column: number) => rows.reduce((width, row) => Math.max(width, row[column]?.length ?? 0), 0);
  const widths = (rows[0] ?? []).map((_, column) => widthOf(column));
  return rows.map((row) =>
    row
      .map((cell, column) => cell.padEnd(widths[column] ?? 0))
      .join("  ")
      .trimEnd(),
  );
}

export function helpOf({ name, summary, operand, options }: Command): string[] {
  const rows = Object.entries({ ...options, ...COMMON }).map(([option, { value = "", repeats, help }]) => [
    `  --${option} ${value}`,
    repeats ? `${help} (repeatable)` : help,
  ]);
  if (operand) rows.unshift([`  ${operand.value}`, operand.help]);
  const usage = `Usage: sallyport ${name} [options]${operand ? ` [${operand.value}]` : ""}`;
  return [usage, "", `${summary}.`, "", ...columns(rows)];
}
