import manifest from "@grpc/grpc-js/package.json" with { type: "json" };

/** The suites also run on the lowest grpc-js that is allowed, where a gate that reads certificates must not start. */
export const isGrpcTooOldForCertificates = /^1\.14\.[0-4]$/.test(manifest.version);
