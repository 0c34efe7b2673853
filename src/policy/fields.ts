import { create, type DescField, type DescMessage, type Message, ScalarType } from "@bufbuild/protobuf";
import { type ReflectList, type ReflectMessage, reflect } from "@bufbuild/protobuf/reflect";

/** Gives each value of a field as text. An absent or default value is `""`, which matches nothing. */
export type FieldReader = (message: unknown) => string[];

/** One kind of request. */
export interface RequestShape {
  /** Compiles a field path. It throws a `TypeError` for a field that cannot be there. */
  (path: string): FieldReader;
  /** Whether a message has two members of a oneof anywhere in it. Only some decoders let that be. */
  isAmbiguous?(message: unknown): boolean;
}

const UNMATCHABLE = [ScalarType.BOOL, ScalarType.BYTES, ScalarType.FLOAT, ScalarType.DOUBLE];

/** Whether a field of this `FieldDescriptorProto.Type` can hold an id: text or an integer. */
export function holdsId(type: number | undefined): boolean {
  return type !== undefined && type in ScalarType && !UNMATCHABLE.includes(type);
}

export function noSuchField(path: string, where: string): TypeError {
  return new TypeError(`${where} has no string or integer field "${path}"`);
}

const asText = (value: unknown) => (value === 0 || value === 0n ? "" : String(value));

/** The shape of protobuf-es messages. */
export function messageShape(root: DescMessage): RequestShape {
  return (path) => {
    const steps: DescField[] = [];
    let message: DescMessage | undefined = root;
    for (const name of path.split(".")) {
      const field: DescField | undefined = message?.fields.find((f) => f.name === name || f.localName === name);
      if (!field || field.fieldKind === "map") throw noSuchField(path, root.typeName);
      steps.push(field);
      message = field.message;
    }
    if (!holdsId(steps.at(-1)?.scalar)) throw noSuchField(path, root.typeName);
    return (request) => {
      let values: unknown[] = [reflect(root, create(root, request as Message), false)];
      for (const field of steps) {
        values = values.flatMap((parent) => {
          // An empty list stands as one empty value, so that its neighbours cannot answer for it.
          if (parent === "" || !(parent as ReflectMessage).isSet(field)) return [""];
          const value = (parent as ReflectMessage).get(field);
          return field.fieldKind === "list" ? [...(value as ReflectList)] : [value];
        });
      }
      return values.map(asText);
    };
  };
}

/** `tenant_id` as protobuf runtimes name it in JavaScript. */
export function camelCase(name: string): string {
  return name.replace(/(?<=.)_([a-z])/g, (_, letter: string) => letter.toUpperCase());
}

/** One step of a path through plain objects. */
export interface Step {
  /** The names that the field may go by. Every one that is present counts. */
  readonly names: readonly string[];
  /** The other members of its oneof. Beside one of them the field counts as absent, since a handler may take either. */
  readonly rivals?: readonly string[];
}

export function hasField(parent: unknown, name: string): boolean {
  return typeof parent === "object" && parent !== null && Object.hasOwn(parent, name);
}

/** Reads plain objects. */
export function objectReader(steps: readonly Step[]): FieldReader {
  return (request) => {
    let values: unknown[] = [request];
    for (const { names, rivals } of steps) {
      values = values.flatMap((parent) => {
        if (rivals?.some((name) => hasField(parent, name))) return [undefined];
        const present = names.filter((name) => hasField(parent, name));
        const found = present.flatMap((name) => (parent as Record<string, unknown>)[name]);
        return found.length === 0 ? [undefined] : found;
      });
    }
    return values.map((value) => (isId(value) ? asText(value) : ""));
  };
}

/** Text, an exact integer, or the `Long` that @grpc/proto-loader gives for a 64-bit one. */
function isId(value: unknown): boolean {
  if (typeof value === "string" || typeof value === "bigint" || Number.isSafeInteger(value)) return true;
  const long = value as { __isLong__?: boolean; isZero?: () => boolean } | null | undefined;
  return long?.__isLong__ === true && typeof long.isZero === "function" && !long.isZero();
}

/** The shape of an object that nothing describes. A field that it lacks matches nothing. */
export const anyShape: RequestShape = (path) =>
  objectReader(path.split(".").map((name) => ({ names: [...new Set([name, camelCase(name)])] })));

/** The shape of an HTTP route's path parameters. */
export function parameterShape(names: readonly string[]): RequestShape {
  return (path) => {
    if (!names.includes(path)) throw new TypeError(`the path has no parameter ":${path}"`);
    return objectReader([{ names: [path] }]);
  };
}
