// Regenerates every `gen` folder, and the gateway's schema and example descriptors. With --check, fails if that changed anything.
import { execFileSync } from "node:child_process";

const run = (command, ...args) => execFileSync(command, args, { encoding: "utf8", stdio: ["ignore", "pipe", 2] });

for (const template of ["buf.gen.yaml", "examples/shop/buf.gen.yaml", "test/buf.gen.yaml", "bench/buf.gen.yaml"]) {
  run("buf", "generate", "--template", template);
}
run("tsx", "scripts/gateway-schema.js");
run("buf", "build", "examples/shop/proto", "--exclude-source-info", "-o", "examples/gateway/shop.binpb");
if (process.argv.includes("--check")) {
  const changed = run(
    "git",
    "status",
    "--porcelain",
    "--",
    "gen",
    "examples/shop/gen",
    "test/gen",
    "bench/gen",
    "gateway.schema.json",
    "examples/gateway/shop.binpb",
  );
  if (changed) {
    console.error(`Generated code is out of date. Run \`npm run generate\` and commit:\n${changed}`);
    process.exit(1);
  }
}
