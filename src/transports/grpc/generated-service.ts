// Reads the service definitions of @grpc/proto-loader, ts-proto and whatever else generates them for grpc-js.
import { fromBinary } from "@bufbuild/protobuf";
import { BinaryReader, WireType } from "@bufbuild/protobuf/wire";
import { RuleSchema, rule } from "../../../gen/sallyport/v1/rule_pb.js";
import { isRecord } from "../../options/parse.js";
import type { Encode } from "./encoded-shape.js";
import type { LoadedType } from "./loaded-shape.js";

/** One method of a definition. No generator keeps a service's options there, so none shows `default_rule`. */
export interface GeneratedMethod {
  readonly path: string;
  /** Its own rule, if it has one and the generator keeps options. */
  readonly rule: unknown;
  readonly encode: Encode;
  /** Only @grpc/proto-loader describes the request. */
  readonly loadedType: LoadedType | undefined;
}

interface Definition {
  readonly path?: string;
  readonly name?: string;
  readonly options?: { readonly _unknownFields?: Record<number, Uint8Array[]> };
  readonly requestSerialize?: Encode;
  readonly requestType?: Partial<LoadedType> & { encode?(message: unknown): { finish(): Uint8Array } };
}

const RULE_TAG = (rule.number << 3) | WireType.LengthDelimited;

/** proto-loader keeps an option by its name, and ts-proto as bytes, in which a message may come in several parts. */
function ruleIn(options: Definition["options"] = {}): unknown {
  const parts = options._unknownFields?.[RULE_TAG]?.map((part) => new BinaryReader(part).bytes());
  if (parts) return fromBinary(RuleSchema, Buffer.concat(parts));
  return Object.entries(options).find(([name]) => /^\(\.?sallyport\.v1\.rule\)$/.test(name))?.[1];
}

/** Takes a definition for grpc-js, or one of ts-proto's generic definitions, which nice-grpc serves. */
export function generatedMethods(name: string, service: object): GeneratedMethod[] {
  const { fullName, methods } = service as { fullName?: unknown; methods?: object };
  const isGeneric = typeof fullName === "string" && isRecord(methods);
  return Object.values((isGeneric ? methods : service) as Record<string, Definition | undefined>).map((method) => {
    const path = isGeneric ? `/${fullName}/${method?.name}` : method?.path;
    if (!method || typeof path !== "string") throw new TypeError(`${name} is not a service descriptor or definition`);
    const { requestType, requestSerialize, options } = method;
    return {
      path,
      rule: ruleIn(options),
      encode: requestSerialize ?? ((message) => requestType?.encode?.(message).finish() as Uint8Array),
      loadedType: requestType?.fileDescriptorProtos ? (requestType as LoadedType) : undefined,
    };
  });
}
