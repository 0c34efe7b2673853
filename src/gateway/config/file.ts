// A configuration that has been read, and the way from a mistake back to its line.
import { readFileSync, statSync } from "node:fs";
import { dirname, resolve } from "node:path";
import { fileProblem } from "../../cli/input.js";
import { redact } from "../../model/redact.js";
import { redactText } from "../../server/logging/redact.js";

/** Where a key is, and the keys under it. A list's items go by their index. */
export interface Place {
  readonly line: number;
  /** Such as `authenticators[0].jwt`. */
  readonly path: string;
  readonly children: Map<string, Place>;
}

/** The reader has checked each value's sort, and the library checks the rest. */
// biome-ignore lint/suspicious/noExplicitAny: the shapes of keys.ts stand in for a type
export type Section = Record<string, any>;

/** A mistake whose message has its file and line. */
export class Mistake extends TypeError {}

const MIB = 1024 * 1024;

/** It throws a `TypeError` that does not hold the path, which may be a secret in the wrong place. */
export function readBounded(path: string, mebibytes: number): Buffer {
  let problem: string | undefined;
  try {
    // A pipe would block, and a device may have no end.
    const stats = statSync(path);
    problem = !stats.isFile()
      ? "it is not a regular file"
      : stats.size > mebibytes * MIB
        ? `it is larger than ${mebibytes} MiB`
        : undefined;
    if (!problem) return readFileSync(path);
  } catch (error) {
    problem = fileProblem(error);
  }
  throw new TypeError(`cannot read the file: ${problem}`);
}

/** The deepest key that a message names, step by step. */
function narrow(place: Place, message: string): Place {
  const indexOf = (key: string) => {
    const word = /^\d+$/.test(key) ? `\\[${key}\\]` : `(?<![\\w/])${key.replace(/[^\w ]/g, "\\$&")}(?![\\w/])`;
    return message.search(new RegExp(word));
  };
  const [first] = [...place.children]
    .map(([key, child]) => ({ key, child, at: indexOf(key) }))
    .filter(({ at }) => at >= 0)
    .sort((a, b) => a.at - b.at || b.key.length - a.key.length);
  return first ? narrow(first.child, message.slice(first.at + first.key.length)) : place;
}

export class ConfigurationFile {
  readonly name: string;
  readonly root: Place = { line: 1, path: "", children: new Map() };
  /** Whatever came from the environment, from another file, or from under a key that is named like a secret. */
  readonly secrets: string[] = [];
  value: Section = {};

  constructor(name: string) {
    this.name = name;
  }

  /** A path that the file gives, from its own folder. */
  resolve(path: string): string {
    return resolve(dirname(this.name), path);
  }

  mistake({ line, path }: Pick<Place, "line" | "path">, problem: string): Mistake {
    // A short value would blot out half the words.
    const secrets = this.secrets.filter((secret) => secret.length >= 8 && problem.includes(secret.slice(0, 256)));
    return new Mistake(`${this.name}:${line}: ${path && `${path}: `}${redactText(redact(problem, secrets))}`);
  }

  /** Runs what one key configures, and gives a `TypeError` from there its place. */
  at<T>(keys: readonly (string | number)[], build: () => T): T {
    try {
      return build();
    } catch (error) {
      throw this.locate(keys, error);
    }
  }

  locate(keys: readonly (string | number)[], error: unknown): unknown {
    if (error instanceof Mistake || !(error instanceof TypeError)) return error;
    const place = keys.reduce((parent, key) => parent.children.get(`${key}`) ?? parent, this.root);
    const problem = error.message.replace(/:\n {2}/, ": ").replaceAll("\n  ", "; ");
    // A message may begin with the name of the function, which is often the key's too.
    return this.mistake(narrow(place, problem.replace(/^(create\w+|forward|oidcLogin): /, "")), problem);
  }
}
