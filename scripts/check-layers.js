// Checks that each folder of src imports only what docs/architecture.md allows. Biome checks for cycles.
import { readdirSync, readFileSync } from "node:fs";
import { dirname, join } from "node:path";

const BASE = ["gen", "options", "model"];
const IN_PROCESS_STORES = ["memory", "records", "revocation-order", "revocation-table"].map(
  (name) => `stores/${name}.js`,
);
const CORE = [...BASE, "keys", "credentials", "policy", ...IN_PROCESS_STORES, "gate"];
const ABOVE_TRANSPORTS = [...CORE, "sessions", "propagation"];
const ANYTHING = [""];
const MAY_IMPORT = {
  options: [],
  model: BASE,
  keys: BASE,
  credentials: [...BASE, "keys"],
  policy: BASE,
  audit: BASE,
  stores: [...BASE, "audit/queryable-sink.js"],
  gate: [...BASE, "policy", ...IN_PROCESS_STORES],
  sessions: CORE,
  directory: CORE,
  propagation: CORE,
  transports: ABOVE_TRANSPORTS,
  oidc: [...ABOVE_TRANSPORTS, "transports/http/", "transports/node-request.js"],
  client: ["gen", "model/wire.js", "options"],
  server: ANYTHING,
  gateway: ANYTHING,
  cli: ANYTHING,
  testing: ANYTHING,
};

/** Optional peers may be loaded only here. Types may be imported anywhere. */
const PEERS = {
  "@grpc/": ["transports/grpc", "server", "gateway"],
  "@connectrpc/": ["transports/connect", "client", "server", "gateway"],
  "@opentelemetry/": [],
  fastify: [],
  ioredis: ["gateway/config/stores.ts"],
  "openid-client": ["oidc/provider.ts"],
  pg: ["gateway/config/stores.ts"],
  yaml: ["gateway/config"],
  pino: ["server"],
};

const problems = [];
for (const file of readdirSync("src", { recursive: true }).filter((name) => /\/.*\.ts$/.test(name))) {
  const [layer] = file.split("/");
  const text = readFileSync(join("src", file), "utf8");
  for (const [, typeOnly, specifier] of text.matchAll(
    /(?:^(?:import|export) (type )?[^;"]*? from |^import |\bimport\()"([^"]+)"/gm,
  )) {
    const isLocal = specifier.startsWith(".");
    const target = isLocal ? join(dirname(file), specifier).replace("../", "") : specifier;
    const homes = Object.entries(PEERS).find(([name]) => target.startsWith(name))?.[1];
    const isAllowed = isLocal
      ? [`${layer}/`, ...(MAY_IMPORT[layer] ?? [])].some((allowed) => target.startsWith(allowed))
      : !(layer === "client" && target.startsWith("node:")) &&
        (typeOnly || !homes || homes.some((home) => file.startsWith(home)));
    if (!isAllowed) problems.push(`src/${file} may not import ${specifier}`);
  }
}
console.log(problems.join("\n") || "Imports follow the layers.");
process.exit(problems.length > 0 ? 1 : 0);
