// A folder with a configuration, and the files that it names.
import { execFileSync } from "node:child_process";
import { copyFileSync, writeFileSync } from "node:fs";
import { join } from "node:path";
import { stringify } from "yaml";
import { folder } from "../cli/sallyport.js";
import { audience, issuer, key } from "../support/issuer.js";
import { gatewayKey } from "./upstream.js";

export const probeSet = execFileSync("node_modules/.bin/buf", [
  "build",
  "test/proto",
  "--exclude-source-info",
  "-o",
  "-",
]);

export const base = {
  server: { httpPort: 0, grpcPort: 0, drainTimeout: "0s" },
  authenticators: [{ jwt: { issuer, audience, keys: { file: "idp.pem" } } }],
  identity: { name: "gateway", keys: { file: "gateway.pem" } },
};

export const upstreamAt = (address, more) => ({
  descriptors: "probe.binpb",
  services: ["test.v1.ProbeService"],
  address,
  audience: "orders",
  ...more,
});

/** `write` takes YAML, or what to lay over `base`, and gives the path. */
export function configFolder() {
  const dir = folder();
  for (const [name, content] of Object.entries({
    "idp.pem": key.publicKey,
    "gateway.pem": gatewayKey.privateKey,
    "probe.binpb": probeSet,
  }))
    writeFileSync(join(dir, name), content);
  copyFileSync("examples/gateway/shop.binpb", join(dir, "orders.binpb"));
  const path = join(dir, "sallyport.yaml");
  const write = (config) =>
    writeFileSync(
      path,
      typeof config === "string" || Buffer.isBuffer(config) ? config : stringify({ ...base, ...config }),
    ) ?? path;
  return { dir, path, write };
}
