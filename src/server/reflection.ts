// gRPC server reflection, for `buf curl`, grpcurl and Postman.
import {
  createRegistry,
  type DescEnum,
  type DescExtension,
  type DescFile,
  type DescMessage,
  type DescService,
  type MessageInitShape,
  toBinary,
} from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { Code } from "@connectrpc/connect";
import {
  ServerReflection,
  type ServerReflectionRequest,
  type ServerReflectionResponseSchema,
} from "../../gen/grpc/reflection/v1/reflection_pb.js";
import { ServerReflection as AlphaReflection } from "../../gen/grpc/reflection/v1alpha/reflection_pb.js";
import type { Routes } from "../transports/router.js";

type Question = ServerReflectionRequest["messageRequest"];
type Answer = MessageInitShape<typeof ServerReflectionResponseSchema>["messageResponse"];

export const REFLECTION_SERVICES: readonly DescService[] = [ServerReflection, AlphaReflection];

const failure = (errorCode: Code, errorMessage: string): Answer => ({
  case: "errorResponse",
  value: { errorCode, errorMessage },
});
const NOT_FOUND = failure(Code.NotFound, "the server has nothing by that name");

/** Files by name, each before its imports. */
export function withImports(
  files: readonly DescFile[],
  found: Map<string, DescFile> = new Map(),
): Map<string, DescFile> {
  for (const file of files) {
    if (!found.has(file.proto.name)) withImports(file.dependencies, found.set(file.proto.name, file));
  }
  return found;
}

/** The full names that a declaration brings. An enum's values stand beside it, not inside it. */
function symbolsOf(one: DescMessage | DescEnum | DescExtension | DescService): string[] {
  const { typeName } = one;
  const under = (scope: string, members: readonly { name: string }[]) => members.map(({ name }) => scope + name);
  if (one.kind === "extension") return [typeName];
  if (one.kind === "enum") return [typeName, ...under(typeName.slice(0, -one.name.length), one.values)];
  const members = one.kind === "service" ? one.methods : [...one.fields, ...one.oneofs, ...one.proto.nestedType];
  return [typeName, ...under(`${typeName}.`, members)];
}

/** Serves the descriptors of `served`, rules and all, with whatever they import. */
export function reflectionRoutes(served: readonly DescService[]): Routes {
  const services = [...served, ...REFLECTION_SERVICES];
  const names = [...new Set(services.map(({ typeName }) => typeName))];
  const files = withImports(services.map(({ file }) => file));
  const encoded = new Map([...files].map(([name, { proto }]) => [name, toBinary(FileDescriptorProtoSchema, proto)]));
  const registry = createRegistry(...files.values());
  const symbols = new Map([...registry].flatMap((one) => symbolsOf(one).map((name) => [name, one.file] as const)));
  const extensions = [...registry].filter((one) => one.kind === "extension");
  const extensionsOf = (type: string) => extensions.filter(({ extendee }) => extendee.typeName === type);

  /** The file that was asked for, and then those of its imports that this stream has not had. */
  function fileAnswer(file: DescFile | undefined, sent: Set<string>): Answer {
    if (!file) return NOT_FOUND;
    const wanted = [...withImports([file]).keys()].filter((name, index) => index === 0 || !sent.has(name));
    for (const name of wanted) sent.add(name);
    const fileDescriptorProto = wanted.flatMap((name) => encoded.get(name) ?? []);
    return { case: "fileDescriptorResponse", value: { fileDescriptorProto } };
  }

  function answer(question: Question, sent: Set<string>): Answer {
    switch (question.case) {
      case "listServices":
        return { case: "listServicesResponse", value: { service: names.map((name) => ({ name })) } };
      case "fileByFilename":
        return fileAnswer(files.get(question.value), sent);
      case "fileContainingSymbol":
        return fileAnswer(symbols.get(question.value), sent);
      case "fileContainingExtension": {
        const { containingType, extensionNumber } = question.value;
        return fileAnswer(extensionsOf(containingType).find(({ number }) => number === extensionNumber)?.file, sent);
      }
      case "allExtensionNumbersOfType": {
        if (!registry.getMessage(question.value)) return NOT_FOUND;
        const extensionNumber = extensionsOf(question.value).map(({ number }) => number);
        return { case: "allExtensionNumbersResponse", value: { baseTypeName: question.value, extensionNumber } };
      }
      default:
        return failure(Code.InvalidArgument, "the request asks nothing");
    }
  }

  async function* serverReflectionInfo(requests: AsyncIterable<ServerReflectionRequest>) {
    const sent = new Set<string>();
    for await (const request of requests) {
      yield {
        validHost: request.host,
        originalRequest: request,
        messageResponse: answer(request.messageRequest, sent),
      };
    }
  }

  return (router) => {
    router.service(ServerReflection, { serverReflectionInfo }).service(AlphaReflection, { serverReflectionInfo });
  };
}
