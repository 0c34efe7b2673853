// The working tree as users get it, in a folder outside the checkout.
import { execFile } from "node:child_process";
import { cpSync, mkdtempSync, rmSync, symlinkSync } from "node:fs";
import { tmpdir } from "node:os";
import { join, resolve } from "node:path";
import { promisify } from "node:util";
import { afterAll, beforeAll } from "vitest";

export const env = Object.fromEntries(
  Object.entries(process.env).filter(([name]) => !/^npm_(package|lifecycle|config_(local_prefix|prefix))/.test(name)),
);
env.PATH = `${resolve("node_modules/.bin")}:${env.PATH}`;
export const run = async (cwd, line) => (await promisify(execFile)("sh", ["-c", line], { cwd, env })).stdout;
export const npmInstall = "npm install --prefer-offline --no-audit --no-fund";

/** `source` is a repository of its own, so that uncommitted changes are tested too. `root` has room for projects. */
export function usePackage() {
  const root = mkdtempSync(join(tmpdir(), "sallyport-install-"));
  const source = join(root, "source");
  beforeAll(async () => {
    const files = (await run(".", "git ls-files -z --cached --others --exclude-standard")).split("\0").filter(Boolean);
    for (const file of files) cpSync(file, join(source, file));
    await run(
      source,
      "git init -q && git add -A && git -c user.name=test -c user.email=test@example.com commit -qm test",
    );
    symlinkSync(resolve("node_modules"), join(source, "node_modules"));
  });
  afterAll(() => rmSync(root, { recursive: true, force: true }));
  let packed;
  async function tarball() {
    packed ??= run(source, "npm pack --silent");
    return join(source, (await packed).trim().split("\n").at(-1));
  }
  return { root, source, tarball };
}
