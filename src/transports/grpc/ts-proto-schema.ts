// Reads the `protoMetadata` that ts-proto emits under `outputSchema=true`.
import {
  create,
  createFileRegistry,
  type DescService,
  fromBinary,
  type MessageInitShape,
  setExtension,
} from "@bufbuild/protobuf";
import {
  type DescriptorProto,
  type DescriptorProtoSchema,
  type FileDescriptorProto,
  FileDescriptorSetSchema,
  MethodOptionsSchema,
  type ServiceDescriptorProto,
  ServiceOptionsSchema,
} from "@bufbuild/protobuf/wkt";
import { default_rule, RuleSchema, rule } from "../../../gen/sallyport/v1/rule_pb.js";

type Options = Readonly<Record<string, unknown>>;
type RuleCodec = { encode(rule: unknown): { finish(): Uint8Array } };

/** What ts-proto exports from each file under `outputSchema=true`. */
export interface ProtoMetadata {
  readonly fileDescriptor: object;
  readonly references: Readonly<Record<string, unknown>>;
  readonly dependencies?: readonly ProtoMetadata[];
  readonly options?: {
    readonly services?: Readonly<Record<string, { options?: Options; methods?: Readonly<Record<string, Options>> }>>;
  };
}

/** Imports come before the files that need them. */
function withImports(file: ProtoMetadata, files = new Set<ProtoMetadata>()): Set<ProtoMetadata> {
  for (const imported of file.dependencies ?? []) if (!files.has(imported)) withImports(imported, files);
  return files.add(file);
}

/** ts-proto writes `oneofIndex: 0` for a field that is in no oneof too, so what it says of oneofs is left out. */
function withoutOneofs(message: DescriptorProto): MessageInitShape<typeof DescriptorProtoSchema> {
  return {
    name: message.name,
    enumType: message.enumType.map(({ name, value }) => ({ name, value })),
    nestedType: message.nestedType.map(withoutOneofs),
    options: { mapEntry: message.options?.mapEntry },
    field: message.field.map(({ name, number, label, type, typeName, jsonName }) => ({
      name,
      number,
      label,
      type,
      typeName,
      jsonName,
    })),
  };
}

/** ts-proto names an option without its package, so another package's `rule` could pass for ours. */
function refuseNamesakes({ package: scope, extension }: FileDescriptorProto): void {
  const ours = [rule, default_rule];
  const namesake = extension.find(({ name, extendee }) =>
    ours.some(
      (one) => one.name === name && extendee === `.${one.extendee.typeName}` && one.typeName !== `${scope}.${name}`,
    ),
  );
  if (namesake)
    throw new TypeError(`protoMetadata cannot tell ${scope}.${namesake.name} from a rule; pass a descriptor set`);
}

function toService({ name, method }: ServiceDescriptorProto, { options }: ProtoMetadata, codec: RuleCodec | undefined) {
  const written = options?.services?.[name];
  const toRule = (value: unknown) =>
    value && codec ? fromBinary(RuleSchema, codec.encode(value).finish()) : undefined;
  const service = { name, options: create(ServiceOptionsSchema) };
  const fallback = toRule(written?.options?.default_rule);
  if (fallback) setExtension(service.options, default_rule, fallback);
  const methods = method.map(({ name, inputType, outputType }) => {
    const method = { name, inputType, outputType, options: create(MethodOptionsSchema) };
    const own = toRule(written?.methods?.[name]?.rule);
    if (own) setExtension(method.options, rule, own);
    return method;
  });
  return { ...service, method: methods };
}

export function readProtoMetadata(root: ProtoMetadata): DescService[] {
  const files = [...withImports(root)];
  const codec = files.map(({ references }) => references[`.${RuleSchema.typeName}`]).find(Boolean) as
    | RuleCodec
    | undefined;
  const file = files.map((metadata) => {
    const descriptor = metadata.fileDescriptor as FileDescriptorProto;
    refuseNamesakes(descriptor);
    return {
      name: descriptor.name,
      package: descriptor.package,
      dependency: descriptor.dependency,
      enumType: descriptor.enumType.map(({ name, value }) => ({ name, value })),
      messageType: descriptor.messageType.map(withoutOneofs),
      service: descriptor.service.map((service) => toService(service, metadata, codec)),
    };
  });
  return [...createFileRegistry(create(FileDescriptorSetSchema, { file })).files].flatMap(({ services }) => services);
}

/** Whether any message of a file or of its imports has a oneof, other than those that stand for `optional`. */
export function hasOneofs(root: ProtoMetadata): boolean {
  const declaresOne = ({ oneofDecl, field, nestedType }: DescriptorProto): boolean =>
    oneofDecl.length > field.filter(({ proto3Optional }) => proto3Optional).length || nestedType.some(declaresOne);
  return [...withImports(root)].some(({ fileDescriptor }) =>
    (fileDescriptor as FileDescriptorProto).messageType.some(declaresOne),
  );
}
