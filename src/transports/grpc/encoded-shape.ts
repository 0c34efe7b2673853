// Reads the messages of any generator by having it encode them again. ts-proto alone has dozens of options that change
// their names, integers and oneofs, and its encoder knows which were used.
import { type DescField, type DescMessage, type DescOneof, fromBinary, ScalarType } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { messageShape, type RequestShape } from "../../policy/fields.js";

export type Encode = (message: unknown) => Uint8Array;

/** Enums and the other scalars are varints. */
const WIRE_TYPES: ReadonlyMap<ScalarType | undefined, WireType> = new Map([
  [ScalarType.STRING, WireType.LengthDelimited],
  [ScalarType.BYTES, WireType.LengthDelimited],
  [ScalarType.DOUBLE, WireType.Bit64],
  [ScalarType.FIXED64, WireType.Bit64],
  [ScalarType.SFIXED64, WireType.Bit64],
  [ScalarType.FLOAT, WireType.Bit32],
  [ScalarType.FIXED32, WireType.Bit32],
  [ScalarType.SFIXED32, WireType.Bit32],
]);

function fits(field: DescField, wireType: WireType): boolean {
  if (field.fieldKind === "map") return wireType === WireType.LengthDelimited;
  if (field.message) return wireType === (field.delimitedEncoding ? WireType.StartGroup : WireType.LengthDelimited);
  const isPacked = field.fieldKind === "list" && wireType === WireType.LengthDelimited;
  return isPacked || wireType === (WIRE_TYPES.get(field.scalar) ?? WireType.Varint);
}

/**
 * Whether protobuf-es could read other values from an encoder's bytes than its message holds. An encoder writes every
 * member of a oneof, of which protobuf-es keeps the last. It also writes back what it kept as unknown, such as a known
 * field with the wrong wire type, which protobuf-es would read.
 */
export function isAmbiguous(bytes: Uint8Array, type: DescMessage): boolean {
  const reader = new BinaryReader(bytes);
  const seen = new Set<DescOneof | DescField>();
  while (reader.pos < reader.len) {
    const [number, wireType] = reader.tag();
    if (wireType === WireType.EndGroup) break;
    const value = wireType === WireType.LengthDelimited ? reader.bytes() : reader.skip(wireType, number);
    const field = type.fields.find((one) => one.number === number);
    if (!field) continue;
    const isSingular = field.fieldKind !== "list" && field.fieldKind !== "map";
    if (!fits(field, wireType) || (isSingular && seen.size === seen.add(field.oneof ?? field).size)) return true;
    if (!field.message) continue;
    const parts = field.fieldKind === "map" ? mapValues(value) : [value];
    if (parts.some((part) => isAmbiguous(part, field.message as DescMessage))) return true;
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

/** In an ambiguous request, every field counts as absent. */
export function encodedShape(type: DescMessage, encode: Encode): RequestShape {
  function bytesOf(message: unknown): Uint8Array {
    try {
      return encode(message);
    } catch (cause) {
      throw new TypeError(`the definition in grpcInterceptor's services cannot encode this ${type.typeName}`, {
        cause,
      });
    }
  }
  const shape = (path: string) => {
    const read = messageShape(type)(path);
    return (message: unknown) => {
      const bytes = bytesOf(message);
      return isAmbiguous(bytes, type) ? [""] : read(fromBinary(type, bytes));
    };
  };
  return Object.assign(shape, { isAmbiguous: (message: unknown) => isAmbiguous(bytesOf(message), type) });
}
