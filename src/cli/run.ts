import { createRequire } from "node:module";
import { describeError } from "../model/errors.js";
import { Arguments, columns, EXIT, helpOf, type Result } from "./command.js";
import { gateway } from "./gateway.js";
import { Input, type Stdin } from "./input.js";
import { keygen } from "./keygen.js";
import { rules } from "./rules.js";
import { jsonLines, printable } from "./terminal.js";
import { tokenInspect } from "./token-inspect.js";
import { tokenSign } from "./token-sign.js";

/** The standard streams. `process` fits. */
export interface Streams {
  readonly stdin: Stdin;
  readonly stdout: { write(text: string): unknown };
  readonly stderr: { write(text: string): unknown };
}

const COMMANDS = [keygen, tokenSign, tokenInspect, rules, gateway];

const OVERVIEW = [
  "Usage: sallyport COMMAND [options]",
  "",
  ...columns(COMMANDS.map(({ name, summary }) => [`  ${name}`, summary])),
  "",
  "Each command takes --help and --json. A FILE to read may be - for standard input.",
  "sallyport --version prints the version.",
  "",
  "Exit codes:",
  "  0  done",
  "  1  the token would be refused, or a rule is missing or wrong",
  "  2  a mistake in the arguments or in a file",
  "  3  the issuer's keys cannot be reached, so there is no verdict; or the gateway cannot start",
  "  4  a fault in sallyport",
];

const showing = (lines: string[]): Result => ({ exit: EXIT.ok, lines, json: { help: lines.join("\n") } });

async function dispatch(args: string[], stdin: Stdin): Promise<Result> {
  const wantsHelp = args.includes("--help") || args.includes("-h") || args[0] === "help";
  const words = args[0] === "help" ? args.slice(1) : args;
  const command = COMMANDS.find(({ name }) => name.split(" ").every((word, index) => words[index] === word));
  if (wantsHelp) return showing(command ? helpOf(command) : OVERVIEW);
  if (command) return command.run(new Arguments(command, args.slice(command.name.split(" ").length)), new Input(stdin));
  if (args[0] === "--version") {
    const { version } = createRequire(import.meta.url)("sallyport/package.json");
    return { exit: EXIT.ok, lines: [version], json: { version } };
  }
  throw new TypeError(`start with a command: ${COMMANDS.map(({ name }) => name).join(", ")}; see sallyport --help`);
}

/** Runs one command line and gives its exit code. All output leaves through here, and so through `printable`. */
export async function run(args: string[], streams: Streams): Promise<number> {
  const asJson = args.includes("--json");
  const print = (to: Streams["stdout"], lines: readonly string[]) => to.write(`${lines.map(printable).join("\n")}\n`);
  try {
    const { exit, lines, problem, json } = await dispatch(args, streams.stdin);
    if (asJson || lines.length > 0) print(streams.stdout, asJson ? jsonLines(json) : lines);
    if (problem && !asJson) print(streams.stderr, [`sallyport: ${problem}`]);
    return exit;
  } catch (error) {
    const message = describeError(error);
    if (asJson) print(streams.stdout, jsonLines({ error: message }));
    else print(streams.stderr, [`sallyport: ${message}`]);
    return error instanceof TypeError ? EXIT.usage : EXIT.internal;
  }
}
