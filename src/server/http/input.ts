import { BadRequest, readBytes } from "../../transports/http/read-body.js";
import type { NodeRequest } from "../../transports/node-request.js";

/** One thing that a schema found wrong. Each schema library adds fields of its own, such as zod's `code`. */
export interface SchemaIssue {
  readonly message: string;
  readonly path?: readonly (PropertyKey | { readonly key: PropertyKey })[] | undefined;
}

type Validated<Output> =
  { readonly value: Output; readonly issues?: undefined } | { readonly issues: readonly SchemaIssue[] };

/** A Standard Schema, version 1, as zod, Valibot and ArkType make them. */
export interface Schema<Output = unknown> {
  readonly "~standard": {
    readonly version: 1;
    validate(value: unknown): Validated<Output> | Promise<Validated<Output>>;
  };
}

export function parseSchema(name: string, schema: Schema | undefined): Schema | undefined {
  if (schema !== undefined && (schema?.["~standard"]?.version !== 1 || !schema["~standard"].validate)) {
    throw new TypeError(`${name} must be a Standard Schema`);
  }
  return schema;
}

/** A parameter that is given more than once becomes a list. */
export function readQuery({ url = "" }: NodeRequest): Record<string, string | string[]> {
  const query: Record<string, string | string[]> = Object.create(null);
  for (const [name, value] of new URLSearchParams(url.includes("?") ? url.slice(url.indexOf("?")) : "")) {
    const earlier = query[name];
    if (Array.isArray(earlier)) earlier.push(value);
    else query[name] = earlier === undefined ? value : [earlier, value];
  }
  return query;
}

/** The JSON of a body, or `undefined` for an empty one. No other type is read, so a cross-site form cannot post one. */
export async function readJson(request: NodeRequest, maxBytes: number): Promise<unknown> {
  const { "content-type": type = "", "content-encoding": encoding = "identity" } = request.headers;
  const isJson = /^application\/([\w.-]+\+)?json\s*(;|$)/i.test(type);
  const unsupported = () => new BadRequest(415, "invalid_argument", "the body must be uncompressed application/json");
  if (request.readableEnded) {
    // A framework's body parser came first.
    const { body } = request as { body?: unknown };
    if (body !== undefined && !isJson) throw unsupported();
    return body;
  }
  const bytes = await readBytes(request, maxBytes);
  if (bytes.length === 0) return undefined;
  if (!isJson || encoding !== "identity") throw unsupported();
  try {
    return JSON.parse(new TextDecoder("utf-8", { fatal: true }).decode(bytes));
  } catch {
    throw new BadRequest(400, "invalid_argument", "the body is not valid JSON");
  }
}

/** The languages of `Accept-Language` (RFC 9110, section 12.5.4) in lower case, best first. `es-MX` brings `es` too. */
export function parseLanguages(header: string): string[] {
  const ranges = header.toLowerCase().split(",", 32);
  const weighted = ranges.flatMap((range) => {
    const [, tag, weight = "1"] = /^([a-z]{1,8}(?:-[a-z\d]{1,8})*) ?(?:; ?q=([\d.]+))?$/.exec(range.trim()) ?? [];
    return tag && Number(weight) > 0 ? { tag, weight: Number(weight) } : [];
  });
  const tags = weighted.sort((a, b) => b.weight - a.weight).flatMap(({ tag }) => [tag, tag.split("-")[0] as string]);
  return [...new Set(tags)];
}
