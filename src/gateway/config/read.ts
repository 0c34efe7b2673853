// Reads sallyport.yaml by the shapes of its keys. No message quotes a value.
import { existsSync } from "node:fs";
import {
  type Document,
  isAlias,
  isMap,
  isScalar,
  isSeq,
  LineCounter,
  type Node,
  parseDocument,
  type YAMLMap,
} from "yaml";
import { decodeText, toText } from "../../options/text.js";
import { ConfigurationFile, type Place, readBounded, type Section } from "./file.js";
import { CONFIGURATION } from "./keys.js";
import type { Shape } from "./shape.js";

export type Environment = Readonly<Record<string, string | undefined>>;

/** Aliases count each time that they are used, so a few lines cannot stand for a billion values. */
const MAX_VALUES = 100_000;
const MAX_DEPTH = 32;
const PEM_KEY = /\.(keys?|cert|ca|clientCa|keyRing)(\[\d+\])?$/;
const SECRET_KEY = /secret|password|passphrase|key|redis|postgres/i;

const EXPECTED: Record<Shape["kind"], string> = {
  text: "text",
  bytes: "a file's path",
  integer: "a whole number",
  flag: "true or false",
  off: "false",
  null: "null",
  list: "a list",
  map: "a map of keys",
  object: "a map of keys",
  any: "a value",
  either: "",
};

const alternatives = (shape: Shape): Shape[] => (shape.kind === "either" ? shape.of.flatMap(alternatives) : [shape]);
const isFile = (node: Node): node is YAMLMap => isMap(node) && node.items.length === 1 && node.has("file");

class Reader {
  readonly #file: ConfigurationFile;
  readonly #document: Document;
  readonly #lines: LineCounter;
  readonly #environment: Environment;
  #values = 0;

  constructor(file: ConfigurationFile, document: Document, lines: LineCounter, environment: Environment) {
    this.#file = file;
    this.#document = document;
    this.#lines = lines;
    this.#environment = environment;
  }

  read(written: Node | null, shape: Shape, place: Place, depth: number): unknown {
    const wrong = (problem: string) => this.#file.mistake(place, problem);
    if (++this.#values > MAX_VALUES || depth > MAX_DEPTH)
      throw wrong(`with its aliases, the file has over ${MAX_VALUES} values or ${MAX_DEPTH} levels`);
    const node = isAlias(written) ? written.resolve(this.#document) : written;
    if (!node)
      throw wrong(written ? "no anchor has that name; put a value that starts with * in quotes" : "it has no value");
    const options = alternatives(shape);
    const find = (...kinds: Shape["kind"][]) => options.find(({ kind }) => kinds.includes(kind));
    const found = isSeq(node)
      ? find("list", "any")
      : isMap(node) && !(isFile(node) && find("text", "bytes", "any"))
        ? find("object", "map", "any")
        : undefined;
    if (found && isSeq(node)) {
      const of = found.kind === "list" ? found.of : found;
      return node.items.map((item, index) =>
        this.read(item as Node, of, this.#child(place, `${index}`, item as Node, `[${index}]`), depth + 1),
      );
    }
    if (found && isMap(node)) return this.#readMap(node, found, place, depth);
    const value = isScalar(node) || isFile(node) ? this.#readValue(node, find, place) : undefined;
    if (value !== undefined) return value;
    const expected = new Set(
      options.map((one) => (one.kind === "text" && one.values?.join(" or ")) || EXPECTED[one.kind]),
    );
    throw wrong(isScalar(node) && node.source === "" ? "it has no value" : `it must be ${[...expected].join(", or ")}`);
  }

  #readMap(node: YAMLMap, shape: Shape, place: Place, depth: number): Section {
    const entries = node.items.map(({ key, value }) => {
      const name = isScalar(key) ? `${key.source ?? key.value}` : undefined;
      const field =
        shape.kind === "object"
          ? name && Object.hasOwn(shape.fields, name)
            ? shape.fields[name]
            : undefined
          : shape.kind === "map"
            ? shape.of
            : shape;
      // A key that nobody knows may be a secret on the wrong line.
      const isShown = field
        ? !(shape.kind === "map" && shape.hasSecretKeys)
        : /^[a-z][a-zA-Z_]{0,23}$/.test(name ?? "");
      const child = this.#child(
        place,
        isShown ? (name as string) : "",
        key as Node,
        `${place.path && "."}${isShown ? name : "(key)"}`,
      );
      if (name === "<<")
        throw this.#file.mistake(child, "merge keys are not supported; use an alias for a whole value");
      if (/\$\{/.test(name ?? "")) throw this.#file.mistake(child, "a variable can stand only in a value");
      if (field && name !== undefined) return [name, this.read(value as Node | null, field, child, depth + 1)];
      const known = shape.kind === "object" ? `; expected ${Object.keys(shape.fields).join(", ")}` : "";
      throw this.#file.mistake(child, `unknown key${known}`);
    });
    const section = Object.fromEntries(entries);
    if (Object.keys(section).length < entries.length) throw this.#file.mistake(place, "it has a key twice");
    if (shape.kind !== "object") return section;
    const missing = shape.required.find((name) => !Object.hasOwn(section, name));
    if (missing) throw this.#file.mistake(place, `${missing} is required`);
    if (shape.isChoice && entries.length !== 1)
      throw this.#file.mistake(place, "it must have exactly one key; start each item with a dash");
    return section;
  }

  /** `undefined` if the value is of no sort that will do. */
  #readValue(node: Node, find: (...kinds: Shape["kind"][]) => Shape | undefined, place: Place): unknown {
    const scalar = isFile(node) ? node.get("file", true) : node;
    if (!isScalar(scalar)) return undefined;
    const { value, source = `${value}` } = scalar;
    if (value === null) return source !== "" && find("null", "any") ? null : undefined;
    if (typeof value === "boolean")
      return scalar === node && (find("flag", "any") || (!value && find("off"))) ? value : undefined;
    // As it was written, so that an id keeps its zeros and all its digits.
    const written = typeof value === "string" ? this.#substitute(value, place) : source;
    const path = this.#file.resolve(written);
    if (find("bytes")) return this.#fromFile(place, () => readBounded(path, 64));
    const content = scalar === node ? written : this.#fromFile(place, () => toText("the file", readBounded(path, 1)));
    if (scalar !== node && content === "") throw this.#file.mistake(place, "the file is empty");
    if (scalar === node && PEM_KEY.test(place.path) && existsSync(path)) {
      throw this.#file.mistake(place, "it takes the content; to name a file, write { file: PATH }");
    }
    if (scalar !== node || SECRET_KEY.test(place.path)) this.#file.secrets.push(content);
    if (find("any")) return typeof value === "number" && scalar === node ? value : content;
    const asText = find("text");
    if (asText?.kind === "text" && (asText.values?.includes(content) ?? true)) return content;
    if (find("integer") && /^\d{1,15}$/.test(content)) return Number(content);
    return find("flag") && /^(true|false)$/.test(content) ? content === "true" : undefined;
  }

  #fromFile<T>(place: Place, read: () => T): T {
    try {
      return read();
    } catch (error) {
      throw this.#file.mistake(place, (error as Error).message);
    }
  }

  /** What a variable holds is never read as YAML, nor searched for further variables. */
  #substitute(value: string, place: Place): string {
    return value.replace(/\$(\$)?\{(?:([A-Za-z_]\w*)\})?/g, (whole, isEscaped, name) => {
      if (isEscaped) return whole.slice(1);
      const found = name && Object.hasOwn(this.#environment, name) ? this.#environment[name] : undefined;
      if (found) return this.#file.secrets[this.#file.secrets.push(found) - 1] as string;
      const unnamed = "a variable is written as a dollar sign and a name in braces; double the sign for itself";
      throw this.#file.mistake(place, name ? `the variable ${name} is not set, or is empty` : unnamed);
    });
  }

  #child(parent: Place, key: string, node: Node | null, step: string): Place {
    const line = node?.range ? this.#lines.linePos(node.range[0]).line : parent.line;
    const child = { line, path: parent.path + step, children: new Map() };
    if (key) parent.children.set(key, child);
    return child;
  }
}

/** It throws a `TypeError` that names the file, the line and the key. */
export function readConfiguration(path: string, environment: Environment): ConfigurationFile {
  const file = new ConfigurationFile(path);
  let source: string;
  try {
    const bytes = readBounded(path, 1);
    toText("the file", bytes);
    source = decodeText(bytes).replace(/\r\n?/g, "\n");
  } catch (error) {
    throw new TypeError(`${path}: ${(error as Error).message}`);
  }
  const lineCounter = new LineCounter();
  const document = parseDocument(source, {
    lineCounter,
    prettyErrors: false,
    schema: "core",
    merge: false,
    resolveKnownTags: false,
  });
  const [problem] = [...document.errors, ...document.warnings];
  if (problem) {
    // The parser's own messages may quote the text.
    const what = problem.code.toLowerCase().replaceAll("_", " ");
    const { line } = lineCounter.linePos(problem.pos[0]);
    const advice = /\$\{|\*/.test(source.split("\n")[line - 1] ?? "")
      ? "; put text with a variable or a * in quotes"
      : "";
    throw file.mistake({ line, path: "" }, `it is not valid YAML: ${what}${advice}`);
  }
  if (!document.contents) throw file.mistake(file.root, "the file is empty");
  file.value = new Reader(file, document, lineCounter, environment).read(
    document.contents,
    CONFIGURATION,
    file.root,
    0,
  ) as Section;
  return file;
}
