import { createReadStream } from "node:fs";
import { getSystemErrorMap } from "node:util";
import { toJsonObject, toText } from "../options/text.js";

export type Stdin = AsyncIterable<Uint8Array> & { readonly isTTY?: boolean };

const MAX_TEXT_BYTES = 1024 * 1024;
const MAX_DEPTH = 64;

/** Why a file operation failed. Node's own message holds the path, which may be a secret given in place of one. */
export function fileProblem(error: unknown): string {
  return getSystemErrorMap().get((error as NodeJS.ErrnoException).errno ?? 0)?.[1] ?? "the name is not usable";
}

/** Whether parsing may have rounded a number in this JSON value. It refuses one that is too deep to print. */
export function hasRoundedNumber(name: string, value: unknown, depth = 1): boolean {
  if (typeof value === "number") return Math.abs(value) > Number.MAX_SAFE_INTEGER;
  if (typeof value !== "object" || value === null) return false;
  if (depth > MAX_DEPTH) throw new TypeError(`${name} is nested more than ${MAX_DEPTH} levels deep`);
  return Object.values(value)
    .map((item) => hasRoundedNumber(name, item, depth + 1))
    .includes(true);
}

/** The files of one command line. `name` says in errors which file is meant, and the path `-` is standard input. */
export class Input {
  readonly #stdin: Stdin;
  #stdinReader: string | undefined;

  constructor(stdin: Stdin) {
    this.#stdin = stdin;
  }

  /** Without a path it reads a pipe, but does not sit waiting at a terminal. */
  async bytes(name: string, path: string | undefined, maxBytes: number = MAX_TEXT_BYTES): Promise<Buffer> {
    if (path === undefined && this.#stdin.isTTY) throw new TypeError(`${name} is missing: name a file, or pipe it in`);
    const isStdin = path === undefined || path === "-";
    if (isStdin && this.#stdinReader) {
      throw new TypeError(`${this.#stdinReader} and ${name} cannot both come from standard input`);
    }
    if (isStdin) this.#stdinReader = name;
    const chunks: Uint8Array[] = [];
    let size = 0;
    try {
      for await (const chunk of isStdin ? this.#stdin : createReadStream(path)) {
        size += chunk.length;
        if (size > maxBytes) break;
        chunks.push(chunk);
      }
    } catch (error) {
      throw new TypeError(`${name}: cannot read the file: ${fileProblem(error)}`);
    }
    if (size > maxBytes) throw new TypeError(`${name} is larger than ${maxBytes / 1024 / 1024} MiB`);
    if (size === 0) throw new TypeError(`${name} is empty`);
    return Buffer.concat(chunks);
  }

  async text(name: string, path: string | undefined): Promise<string> {
    return toText(name, await this.bytes(name, path));
  }

  async json(name: string, path: string): Promise<Record<string, unknown>> {
    const value = toJsonObject(name, await this.text(name, path));
    if (hasRoundedNumber(name, value)) {
      throw new TypeError(`${name} holds a number past 2^53, which would be rounded; write it as a string`);
    }
    return value;
  }
}
