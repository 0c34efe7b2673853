// A small language for the form of a configuration. The reader checks a file by it, and editors get it as a JSON Schema.

export type Shape = { readonly name?: string } & (
  | { readonly kind: "text"; readonly values?: readonly string[] }
  | { readonly kind: "integer" | "flag" | "off" | "null" | "any" }
  /** The path of a file, which is read as bytes. */
  | { readonly kind: "bytes" }
  | { readonly kind: "list"; readonly of: Shape }
  | { readonly kind: "map"; readonly of: Shape; readonly hasSecretKeys?: boolean }
  | {
      readonly kind: "object";
      readonly fields: Fields;
      readonly required: readonly string[];
      readonly isChoice?: boolean;
    }
  | { readonly kind: "either"; readonly of: readonly Shape[] }
);

export type Fields = Readonly<Record<string, Shape>>;

export const text: Shape = { kind: "text" };
export const integer: Shape = { kind: "integer" };
export const flag: Shape = { kind: "flag" };
/** Only `false`. */
export const off: Shape = { kind: "off" };
export const any: Shape = { kind: "any" };

export const oneOf = (...values: string[]): Shape => ({ kind: "text", values });
export const list = (of: Shape): Shape => ({ kind: "list", of });
export const map = (of: Shape): Shape => ({ kind: "map", of });
export const object = (fields: Fields, ...required: string[]): Shape => ({ kind: "object", fields, required });
/** An object with exactly one of these fields. */
export const choice = (fields: Fields): Shape => ({ kind: "object", fields, required: [], isChoice: true });
export const either = (...of: Shape[]): Shape => ({ kind: "either", of });
export const oneOrList = (of: Shape): Shape => either(of, list(of));
/** The JSON Schema spells a named shape out once. */
export const named = (name: string, shape: Shape): Shape => ({ ...shape, name });

/** Fields of one shape. */
export function all(shape: Shape, names: string): Fields {
  return Object.fromEntries(names.split(" ").map((name) => [name, shape]));
}

const FILE = {
  type: "object",
  properties: { file: { type: "string" } },
  required: ["file"],
  additionalProperties: false,
};
const VARIABLE = { type: "string", pattern: "\\$\\{" };

export function toJsonSchema(root: Shape): object {
  const definitions: Record<string, object> = {
    text: { anyOf: [{ type: "string" }, { type: "number" }, FILE] },
    integer: { anyOf: [{ type: "integer" }, VARIABLE, FILE] },
    flag: { anyOf: [{ type: "boolean" }, VARIABLE] },
    off: { const: false },
  };
  const refer = (name: string) => ({ $ref: `#/definitions/${name}` });
  function convert(shape: Shape): object {
    if (!shape.name) return spell(shape);
    definitions[shape.name] ??= spell(shape);
    return refer(shape.name);
  }
  function spell(shape: Shape): object {
    switch (shape.kind) {
      case "text":
        return shape.values ? { anyOf: [{ enum: shape.values }, VARIABLE] } : refer("text");
      case "bytes":
        return refer("text");
      case "null":
        return { type: "null" };
      case "any":
        return {};
      case "list":
        return { type: "array", items: convert(shape.of) };
      case "map":
        return { type: "object", additionalProperties: convert(shape.of) };
      case "either":
        return { anyOf: shape.of.map(convert) };
      case "object":
        return {
          type: "object",
          properties: Object.fromEntries(Object.entries(shape.fields).map(([key, field]) => [key, convert(field)])),
          additionalProperties: false,
          ...(shape.required.length > 0 && { required: shape.required }),
          ...(shape.isChoice && { minProperties: 1, maxProperties: 1 }),
        };
      default:
        return refer(shape.kind);
    }
  }
  return {
    $schema: "http://json-schema.org/draft-07/schema#",
    title: "sallyport gateway",
    ...convert(root),
    definitions,
  };
}
