import type { DescFile, DescService } from "@bufbuild/protobuf";
import { readFiles } from "../policy/descriptor-set.js";
import { withImports } from "../server/reflection.js";

/** Names the RPC services of an upstream. */
export interface ServiceOptions {
  /** protobuf-es descriptors, or full names in `descriptors`. */
  readonly services?: readonly (DescService | string)[];
  /** A descriptor set with its imports, as `buf build` or `protoc --include_imports` writes it. */
  readonly descriptors?: Uint8Array;
}

/** The services, and every file that is known beside them. */
export function parseServices(
  name: string,
  { services = [], descriptors }: ServiceOptions,
): { services: DescService[]; files: DescFile[] } {
  if (!Array.isArray(services) || (descriptors && services.length === 0)) {
    throw new TypeError(`${name}: services must list the services to guard`);
  }
  if (descriptors !== undefined && !(descriptors instanceof Uint8Array))
    throw new TypeError(`${name}: descriptors must be bytes`);
  const files = descriptors ? readFiles(Buffer.from(descriptors)) : [];
  const known = files.flatMap((file) => file.services);
  const found = services.map((one: DescService | string) => {
    const service = typeof one === "string" ? known.find(({ typeName }) => typeName === one) : one;
    if (service?.kind === "service") return service;
    const names = known.map(({ typeName }) => typeName).join(", ") || "none";
    throw new TypeError(`${name}: services names one that the descriptors lack; they have ${names}`);
  });
  return { services: found, files: [...withImports([...files, ...found.map(({ file }) => file)]).values()] };
}
