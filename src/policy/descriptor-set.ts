import {
  createFileRegistry,
  createRegistry,
  type DescFile,
  type DescService,
  fromBinary,
  fromJson,
  type JsonObject,
} from "@bufbuild/protobuf";
import { type FileDescriptorSet, FileDescriptorSetSchema } from "@bufbuild/protobuf/wkt";
import { default_rule, RuleSchema, rule } from "../../gen/sallyport/v1/rule_pb.js";
import { toJsonObject, toText } from "../options/text.js";

export const DESCRIPTOR_SET = "the descriptor set";

/** A binary set starts with the tag 0x0a, which is also a line feed. Unlike JSON, it goes on to hold the tag 0x12. */
const isBinary = (bytes: Buffer) => bytes[0] === 0x0a && bytes[1] !== 0 && bytes.includes(0x12);

function parse(bytes: Buffer): FileDescriptorSet {
  if (isBinary(bytes)) return fromBinary(FileDescriptorSetSchema, bytes);
  const json = toJsonObject("it", toText("it", bytes)) as JsonObject;
  // Other people's options must be skipped, but a clause that is skipped would make its rule look wider than it is.
  JSON.stringify(json, (key, value) => {
    if (key === `[${rule.typeName}]` || key === `[${default_rule.typeName}]`) fromJson(RuleSchema, value);
    return value;
  });
  const registry = createRegistry(rule, default_rule);
  return fromJson(FileDescriptorSetSchema, json, { registry, ignoreUnknownFields: true });
}

export function readServices(bytes: Buffer): DescService[] {
  return readFiles(bytes).flatMap((file) => file.services);
}

/** The files in what `buf build` or `protoc --include_imports` wrote, in binary or as JSON. */
export function readFiles(bytes: Buffer): DescFile[] {
  try {
    const set = parse(bytes);
    const names = new Set(set.file.map(({ name }) => name));
    const missing = set.file.flatMap(({ dependency }) => dependency).find((name) => !names.has(name));
    if (missing) throw new TypeError(`it lacks the import ${missing}`);
    return [...createFileRegistry(set).files];
  } catch (error) {
    const advice = "Write one, with its imports, by buf build -o FILE.binpb or -o FILE.json";
    throw new TypeError(`cannot read ${DESCRIPTOR_SET}: ${(error as Error).message}. ${advice}`);
  }
}
