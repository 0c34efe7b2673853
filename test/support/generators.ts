// Runs other people's generators on the workspace's protos.
import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync } from "node:fs";
import { createRequire } from "node:module";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { buildSync } from "esbuild";

export const BUF = resolve("node_modules/.bin/buf");

/** What `buf build` writes. */
export const descriptorSet = (format = "binpb", input = ".") =>
  execFileSync(BUF, ["build", input, "-o", `-#format=${format}`], { maxBuffer: 2 ** 26 });

/** The exports of the file that ts-proto generates for one proto, such as "test/v1/probe". */
export function tsProto(name, opt, workspace = ".") {
  const out = mkdtempSync(join(tmpdir(), "sallyport-ts-proto-"));
  try {
    const plugin = { local: resolve("node_modules/.bin/protoc-gen-ts_proto"), out, opt, strategy: "all" };
    const template = JSON.stringify({ version: "v2", plugins: [plugin] });
    const input = workspace !== "." ? workspace : name.startsWith("shop/") ? "examples/shop/proto" : "test/proto";
    execFileSync(BUF, ["generate", input, "--template", template, "--include-imports", "--include-wkt"]);
    const options = { bundle: true, packages: "external", platform: "node", format: "cjs", write: false };
    const [{ text }] = buildSync({ entryPoints: [join(out, `${name}.ts`)], ...options }).outputFiles;
    const module = { exports: {} };
    new Function("module", "require", text)(module, createRequire(import.meta.url));
    return module.exports;
  } finally {
    rmSync(out, { recursive: true });
  }
}
