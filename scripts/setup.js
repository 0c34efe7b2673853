// Installs what a fresh clone lacks. Name the outside programs that are needed too: setup.js redis postgres
import { execSync, spawnSync } from "node:child_process";
import { createHash } from "node:crypto";
import { existsSync, readFileSync, writeFileSync } from "node:fs";
import { findProgram, PROGRAMS } from "./programs.js";

const stamp = "node_modules/.sallyport-lock";
const wanted = createHash("sha256").update(readFileSync("package-lock.json")).digest("hex");
const isCurrent = existsSync(stamp) ? readFileSync(stamp, "utf8") === wanted : false;
if (!isCurrent && spawnSync("npm ls --include=dev", { shell: true }).status !== 0) {
  execSync("npm ci --include=dev --ignore-scripts --no-audit --no-fund", { stdio: ["ignore", 2, 2] });
}
writeFileSync(stamp, wanted);

const needed = process.argv.slice(2);
if (needed.length > 0) {
  const missing = () => needed.filter((name) => !findProgram(name));
  const packagesOf = (names) => names.flatMap((name) => PROGRAMS[name].packages).join(" ");
  if (missing().length > 0 && process.getuid?.() === 0 && spawnSync("apt-get", ["--version"]).status === 0) {
    const install = `apt-get update -qq && apt-get install -y -qq --no-install-recommends ${packagesOf(missing())}`;
    spawnSync(install, {
      shell: true,
      stdio: ["ignore", 2, 2],
      env: { ...process.env, DEBIAN_FRONTEND: "noninteractive" },
    });
  }
  for (const name of missing()) {
    const result = process.env.CI === "true" ? "CI may not skip its tests" : "its tests are skipped";
    console.error(`${name} was not found, so ${result}. Get it with: sudo apt-get install ${packagesOf([name])}`);
  }
  if (missing().length > 0 && process.env.CI === "true") process.exit(1);
}
