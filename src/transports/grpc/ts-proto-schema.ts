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
  file_google_protobuf_struct,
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
  if (namesake) throw new TypeError(`it cannot tell ${scope}.${namesake.name} from a rule`);
}

/** Under some settings, ts-proto leaves a file's options out. */
function refuseLostRules({ name, dependency, service }: FileDescriptorProto, { options }: ProtoMetadata): void {
  if (service.length === 0 || !dependency.includes(rule.file.proto.name)) return;
  const showsRule = Object.values(options?.services ?? {}).some(
    (one) => one.options?.default_rule || Object.values(one.methods ?? {}).some((method) => method.rule),
  );
  if (!showsRule) throw new TypeError(`${name} imports ${rule.file.proto.name}, and shows no rule`);
}

function toService({ name, method }: ServiceDescriptorProto, { options }: ProtoMetadata, codec: RuleCodec | undefined) {
  const written = options?.services?.[name];
  const toRule = (value: unknown) => {
    if (!value) return undefined;
    if (!codec?.encode) throw new TypeError(`it has no ${RuleSchema.typeName} to read the rules of ${name} with`);
    return fromBinary(RuleSchema, codec.encode(value).finish());
  };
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

function servicesIn(root: ProtoMetadata): DescService[] {
  const files = [...withImports(root)];
  const codec = files.map(({ references }) => references[`.${RuleSchema.typeName}`]).find(Boolean) as
    | RuleCodec
    | undefined;
  const file = files.map((metadata) => {
    const descriptor = metadata.fileDescriptor as FileDescriptorProto;
    // protobuf-es cannot read a `Struct` without its oneof.
    if (descriptor.name === file_google_protobuf_struct.proto.name) return file_google_protobuf_struct.proto;
    refuseNamesakes(descriptor);
    refuseLostRules(descriptor, metadata);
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

export function readProtoMetadata(root: ProtoMetadata): DescService[] {
  try {
    return servicesIn(root);
  } catch (error) {
    throw new TypeError(`cannot read protoMetadata: ${(error as Error).message}. Pass a descriptor set`);
  }
}

/** Whether any message of a file or of its imports has a oneof, other than those that stand for `optional`. */
export function hasOneofs(root: ProtoMetadata): boolean {
  const declaresOne = ({ oneofDecl, field, nestedType }: DescriptorProto): boolean =>
    oneofDecl.length > field.filter(({ proto3Optional }) => proto3Optional).length || nestedType.some(declaresOne);
  return [...withImports(root)].some(({ fileDescriptor }) =>
    (fileDescriptor as FileDescriptorProto).messageType.some(declaresOne),
  );
}
