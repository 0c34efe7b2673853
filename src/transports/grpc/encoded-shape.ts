// Reads the messages of any generator by having it encode them again. ts-proto alone has dozens of options that change
// their names, integers and oneofs, and its encoder knows which were used.
import { type DescMessage, type DescOneof, fromBinary } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { messageShape, type RequestShape } from "../../policy/fields.js";

export type Encode = (message: unknown) => Uint8Array;

/** An encoder writes every member that its message holds, where protobuf-es would read only the last. */
function setsTwoMembers(bytes: Uint8Array, type: DescMessage): boolean {
  const reader = new BinaryReader(bytes);
  const chosen = new Set<DescOneof>();
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (wireType === WireType.EndGroup) break;
    const value = wireType === WireType.LengthDelimited ? reader.bytes() : reader.skip(wireType, number);
    const field = type.fields.find((one) => one.number === number);
    if (field?.oneof && chosen.size === chosen.add(field.oneof).size) return true;
    if (!field?.message) continue;
    const parts = field.fieldKind === "map" ? mapValues(value) : [value];
    if (parts.some((part) => setsTwoMembers(part, field.message as DescMessage))) return true;
  }
  return false;
}

function mapValues(entry: Uint8Array): Uint8Array[] {
  const reader = new BinaryReader(entry);
  const values: Uint8Array[] = [];
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (number === 2) values.push(reader.bytes());
    else reader.skip(wireType);
  }
  return values;
}

/** In a request that sets two members of any oneof, every field counts as absent. */
export function encodedShape(type: DescMessage, encode: Encode): RequestShape {
  const shape = (path: string) => {
    const read = messageShape(type)(path);
    return (message: unknown) => {
      const bytes = encode(message);
      return setsTwoMembers(bytes, type) ? [""] : read(fromBinary(type, bytes));
    };
  };
  return Object.assign(shape, { isAmbiguous: (message: unknown) => setsTwoMembers(encode(message), type) });
}
