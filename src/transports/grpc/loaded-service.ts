// Reads the service definitions that @grpc/proto-loader makes.
import type { ServiceDefinition } from "@grpc/grpc-js";
import { anyShape } from "../../policy/fields.js";
import type { RpcMethod } from "../../policy/rulebook.js";
import { type LoadedType, loadedShape } from "./loaded-shape.js";

interface LoadedMethod {
  readonly path: string;
  readonly options?: Record<string, unknown>;
  readonly requestType?: LoadedType;
}

/** The loader keeps a method's options, but not its service's, so `default_rule` cannot be seen here. */
export function describeLoadedService(definition: ServiceDefinition): RpcMethod[] {
  return Object.values(definition as Record<string, LoadedMethod>).map(({ path, options = {}, requestType }) => {
    if (typeof path !== "string") throw new TypeError("services must hold service descriptors or definitions");
    const init = Object.entries(options).find(([name]) => /^\(\.?sallyport\.v1\.rule\)$/.test(name))?.[1];
    return {
      path,
      hint: "; proto-loader drops a service's default_rule",
      declared: init === undefined ? undefined : { init, source: `the proto option of ${path}` },
      shape: requestType?.fileDescriptorProtos ? loadedShape(requestType) : anyShape,
    };
  });
}
