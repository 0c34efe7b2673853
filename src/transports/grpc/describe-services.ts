// Finds the rule and the request's shape for each method that a grpc-js server will have.
import { type DescMethod, type DescService, hasOption } from "@bufbuild/protobuf";
import { rule as ruleOption } from "../../../gen/sallyport/v1/rule_pb.js";
import { isRecord, toList } from "../../options/parse.js";
import { readServices } from "../../policy/descriptor-set.js";
import { anyShape } from "../../policy/fields.js";
import { isSameRule } from "../../policy/rule.js";
import { declaredRule, describeMethod, pathOf, type RpcMethod } from "../../policy/rulebook.js";
import { encodedShape } from "./encoded-shape.js";
import { type GeneratedMethod, generatedMethods } from "./generated-service.js";
import { importsRules, loadedShape } from "./loaded-shape.js";
import { hasOneofs, type ProtoMetadata, readProtoMetadata } from "./ts-proto-schema.js";

/** A descriptor set's bytes, or the `protoMetadata` of a file that ts-proto generated. */
export type Descriptors = Uint8Array | ProtoMetadata;

/** A method, and what the gate cannot see of it. */
export interface DescribedMethod extends RpcMethod {
  /** Its proto file may give it a rule that its definition does not show. */
  readonly mayHideRule?: boolean;
  /** Its request may hold two members of a oneof unnoticed. */
  readonly mayHideOneofs?: boolean;
}

interface Known {
  readonly method: DescMethod;
  readonly mayHideOneofs: boolean;
}

export const PASS_DESCRIPTORS = "pass what `buf build -o FILE.binpb` writes as grpcInterceptor's descriptors";

/** The methods that descriptors know, by path. */
export type KnownMethods = ReadonlyMap<string, Known>;

/** gRPC's own services, such as health and reflection, whose protos come with a library and have no rules. */
export function isStandard(path: string): boolean {
  return /^\/grpc\.(health|reflection|channelz)\./.test(path);
}

function agree(path: string, one: unknown, other: unknown): boolean {
  try {
    return one === undefined || other === undefined ? one === other : isSameRule(one, other);
  } catch (error) {
    throw new TypeError(`grpcInterceptor: the rule of ${path} is wrong: ${(error as Error).message}`);
  }
}

function readSource(source: Descriptors): Known[] {
  const known = (services: DescService[], mayHideOneofs: boolean) =>
    services.flatMap(({ methods }) => methods.map((method) => ({ method, mayHideOneofs })));
  if (ArrayBuffer.isView(source)) return known(readServices(Buffer.from(source)), false);
  if (isRecord(source) && isRecord(source.fileDescriptor)) return known(readProtoMetadata(source), hasOneofs(source));
  throw new TypeError("grpcInterceptor: descriptors must be a descriptor set's bytes, or ts-proto's protoMetadata");
}

export function readDescriptors(descriptors: Descriptors | readonly Descriptors[]): KnownMethods {
  const all = new Map<string, Known>();
  const ruleOf = ({ method }: Known) => declaredRule(method)?.init;
  for (const known of toList(descriptors).flatMap(readSource)) {
    const path = pathOf(known.method);
    const earlier = all.get(path);
    if (earlier && !agree(path, ruleOf(earlier), ruleOf(known))) {
      throw new TypeError(`grpcInterceptor: two of the descriptors differ on the rule of ${path}; build both again`);
    }
    all.set(path, known);
  }
  return all;
}

function fromDefinition({ path, rule, loadedType }: GeneratedMethod): DescribedMethod {
  const unseen = loadedType
    ? "proto-loader drops a service's default_rule"
    : "its definition may not show the proto's rule";
  return {
    path,
    hint: `; ${unseen}, so ${PASS_DESCRIPTORS}`,
    declared: rule === undefined ? undefined : { init: rule, source: `the proto option of ${path}` },
    shape: loadedType ? loadedShape(loadedType) : anyShape,
    mayHideRule: rule === undefined && !isStandard(path) && (!loadedType || importsRules(loadedType)),
    mayHideOneofs: !loadedType,
  };
}

/** `showsRules` says that the definition keeps options, so that a method without a rule there has none of its own. */
function fromDescriptors(
  { path, rule, loadedType, encode }: GeneratedMethod,
  known: Known | undefined,
  showsRules: boolean,
): DescribedMethod {
  if (!known)
    throw new TypeError(`grpcInterceptor: descriptors lack ${path}; build them again, from all of your protos`);
  const described = describeMethod(known.method);
  const own = hasOption(known.method, ruleOption) ? described.declared?.init : undefined;
  if (showsRules && !agree(path, rule, own)) {
    throw new TypeError(`grpcInterceptor: descriptors and services differ on the rule of ${path}; build both again`);
  }
  if (loadedType) return { ...described, shape: loadedShape(loadedType) };
  return { ...described, shape: encodedShape(known.method.input, encode), mayHideOneofs: known.mayHideOneofs };
}

export function describeServices(
  services: readonly (object | undefined)[],
  known: KnownMethods | undefined,
): DescribedMethod[] {
  return services.flatMap((service, index) => {
    if ((service as DescService)?.kind === "service") return (service as DescService).methods.map(describeMethod);
    const definition = typeof service === "function" ? (service as { service?: object }).service : service;
    if (!definition)
      throw new TypeError(`services[${index}] is not a service; proto-loader names one with its package`);
    const methods = generatedMethods(`services[${index}]`, definition);
    const showsRules = methods.some(({ rule }) => rule !== undefined);
    return methods.map((method) =>
      known && (known.has(method.path) || !isStandard(method.path))
        ? fromDescriptors(method, known.get(method.path), showsRules)
        : fromDefinition(method),
    );
  });
}
