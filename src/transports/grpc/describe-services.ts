// Finds the rule and the request's shape for each method that a grpc-js server will have.
import type { DescMethod, DescService } from "@bufbuild/protobuf";
import { isRecord, toList } from "../../options/parse.js";
import { readServices } from "../../policy/descriptor-set.js";
import { anyShape } from "../../policy/fields.js";
import { isSameRule } from "../../policy/rule.js";
import { describeMethod, pathOf, type RpcMethod } from "../../policy/rulebook.js";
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

function readDescriptors(source: Descriptors): Known[] {
  const known = (services: DescService[], mayHideOneofs: boolean) =>
    services.flatMap(({ methods }) => methods.map((method) => ({ method, mayHideOneofs })));
  if (ArrayBuffer.isView(source)) return known(readServices(Buffer.from(source)), false);
  if (isRecord(source) && isRecord(source.fileDescriptor)) return known(readProtoMetadata(source), hasOneofs(source));
  throw new TypeError("grpcInterceptor: descriptors must be a descriptor set's bytes, or ts-proto's protoMetadata");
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
    mayHideRule: rule === undefined && (!loadedType || importsRules(loadedType)),
    mayHideOneofs: !loadedType,
  };
}

function fromDescriptors(
  { path, rule, loadedType, encode }: GeneratedMethod,
  known: Known | undefined,
): DescribedMethod {
  if (!known)
    throw new TypeError(`grpcInterceptor: descriptors lack ${path}; build them again, from all of your protos`);
  const described = describeMethod(known.method);
  if (rule !== undefined && !(described.declared && isSameRule(rule, described.declared.init))) {
    throw new TypeError(`grpcInterceptor: descriptors and services differ on the rule of ${path}; build both again`);
  }
  if (loadedType) return { ...described, shape: loadedShape(loadedType) };
  return { ...described, shape: encodedShape(known.method.input, encode), mayHideOneofs: known.mayHideOneofs };
}

export function describeServices(
  services: readonly (object | undefined)[],
  descriptors: Descriptors | readonly Descriptors[] | undefined,
): DescribedMethod[] {
  const known = new Map(
    toList(descriptors)
      .flatMap(readDescriptors)
      .map((one) => [pathOf(one.method), one]),
  );
  return services.flatMap((service, index) => {
    if ((service as DescService)?.kind === "service") return (service as DescService).methods.map(describeMethod);
    const definition = typeof service === "function" ? (service as { service?: object }).service : service;
    if (!definition)
      throw new TypeError(`services[${index}] is not a service; proto-loader names one with its package`);
    return generatedMethods(`services[${index}]`, definition).map((method) =>
      descriptors === undefined ? fromDefinition(method) : fromDescriptors(method, known.get(method.path)),
    );
  });
}
