// Reads the messages that @grpc/proto-loader decodes. It keeps every member of a oneof that was sent, not just the last.
import { fromBinary, isFieldSet, ScalarType } from "@bufbuild/protobuf";
import { type DescriptorProto, FieldDescriptorProtoSchema, FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { camelCase, hasField, holdsId, noSuchField, objectReader, type RequestShape } from "../../policy/fields.js";

export interface LoadedType {
  readonly type: { name: string; field: { name: string }[] };
  readonly fileDescriptorProtos: Uint8Array[];
}

interface MessageType {
  readonly isMapEntry: boolean;
  readonly fields: readonly Field[];
}

interface Field {
  /** As the loader names it in a message, which depends on `keepCase`. */
  readonly name: string;
  readonly type: number;
  /** The other members of its oneof. */
  readonly rivals: readonly string[];
  /** The message types that it may have. The loader's type names are relative, so there can be more than one. */
  types(): readonly MessageType[];
}

/** `.a.b.C` is in the scopes `""`, `.a`, `.a.b` and `.a.b.C`. */
const scopesOf = (fullName: string) => fullName.split(".").map((_, last, parts) => parts.slice(0, last + 1).join("."));

/** Every message in the loader's descriptors, by its full name with a leading dot. A map's entry may share one. */
function messagesOf({ fileDescriptorProtos }: LoadedType): Map<string, MessageType[]> {
  const messages = new Map<string, MessageType[]>();
  const resolve = (from: string, name: string) =>
    (name.startsWith(".") ? [name] : scopesOf(from).map((scope) => `${scope}.${name}`)).flatMap(
      (fullName) => messages.get(fullName) ?? [],
    );
  const add = (scope: string, message: DescriptorProto) => {
    const fullName = `${scope}.${message.name}`;
    const members = message.field.filter((field) => isFieldSet(field, FieldDescriptorProtoSchema.field.oneofIndex));
    const fields = message.field.map((field): Field => {
      const oneof = members.includes(field) ? members.filter(({ oneofIndex }) => oneofIndex === field.oneofIndex) : [];
      let types: MessageType[] | undefined;
      return {
        name: field.name,
        type: field.type,
        rivals: oneof.filter((other) => other !== field).map(({ name }) => name),
        types: () => (types ??= resolve(fullName, field.typeName)),
      };
    });
    // Loaded from a descriptor set, a message that merely holds a map has this option too.
    const isMapEntry = message.options?.mapEntry === true && fields.map(({ name }) => name).join() === "key,value";
    const type = { isMapEntry, fields };
    messages.set(fullName, [...(messages.get(fullName) ?? []), type]);
    for (const nested of message.nestedType) add(fullName, nested);
  };
  for (const bytes of fileDescriptorProtos) {
    const file = fromBinary(FileDescriptorProtoSchema, bytes);
    for (const message of file.messageType) add(file.package && `.${file.package}`, message);
  }
  return messages;
}

/** The loader tells only the short name and the fields of a request's type, which several messages may share. */
function rootsOf(requestType: LoadedType): MessageType[] {
  const { name, field } = requestType.type;
  const names = (fields: readonly { name: string }[]) => fields.map((one) => one.name).join();
  return [...messagesOf(requestType)]
    .flatMap(([fullName, types]) => (fullName.endsWith(`.${name}`) ? types : []))
    .filter(({ fields }) => names(fields) === names(field));
}

/** Each value is visited once, with all the types that it may have. */
function setsTwoMembers(value: unknown, types: readonly MessageType[]): boolean {
  if (typeof value !== "object" || value === null || types.length === 0) return false;
  if (Array.isArray(value)) return value.some((item) => setsTwoMembers(item, types));
  return Object.entries(value).some(([key, held]) => {
    const fields = types.flatMap((type) =>
      type.fields.filter(({ name }) => name === (type.isMapEntry ? "value" : key)),
    );
    return (
      fields.some(({ rivals }) => rivals.some((name) => hasField(value, name))) ||
      setsTwoMembers(held, [...new Set(fields.flatMap((field) => field.types()))])
    );
  });
}

export function loadedShape(requestType: LoadedType): RequestShape {
  let found: MessageType[] | undefined;
  const roots = () => (found ??= rootsOf(requestType));
  const shape = (path: string) => {
    let types: readonly MessageType[] = roots();
    let last: Field | undefined;
    const steps = path.split(".").map((step) => {
      const all = types.flatMap((type) => (type.isMapEntry ? [] : type.fields));
      last = all.find(({ name }) => name === step) ?? all.find(({ name }) => camelCase(name) === camelCase(step));
      if (!last) throw noSuchField(path, requestType.type.name);
      const fields = all.filter(({ name }) => name === last?.name);
      types = fields.flatMap((field) => field.types());
      return { names: [last.name], rivals: fields.flatMap(({ rivals }) => rivals) };
    });
    if (!holdsId(last?.type)) throw noSuchField(path, requestType.type.name);
    const read = objectReader(steps);
    // With `longs: String`, an integer's default comes as text.
    const readInteger = (message: unknown) => read(message).map((value) => (value === "0" ? "" : value));
    return last?.type === ScalarType.STRING ? read : readInteger;
  };
  return Object.assign(shape, { isAmbiguous: (message: unknown) => setsTwoMembers(message, roots()) });
}

/** Whether the protos that were loaded know of rules at all. */
export function importsRules({ fileDescriptorProtos }: LoadedType): boolean {
  return fileDescriptorProtos.some((bytes) => Buffer.from(bytes).includes("sallyport.v1"));
}
