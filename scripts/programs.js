// The outside programs that tests start, and the Debian packages that hold them.
import { spawnSync } from "node:child_process";
import { existsSync, readdirSync } from "node:fs";
import { delimiter, join } from "node:path";

/** Debian keeps each version of the server off PATH, in a folder of its own. The newest comes first. */
function postgresFolders(root = "/usr/lib/postgresql") {
  const versions = existsSync(root) ? readdirSync(root) : [];
  return versions.sort((a, b) => b - a).map((version) => join(root, version, "bin"));
}

export const PROGRAMS = {
  postgres: { commands: ["postgres"], folders: postgresFolders, packages: ["postgresql"] },
  redis: { commands: ["redis-server"], packages: ["redis-server"] },
  chromium: {
    commands: ["chromium", "chromium-browser", "google-chrome"],
    packages: ["chromium", "fonts-dejavu-core"],
  },
  nginx: { commands: ["nginx"], folders: () => ["/usr/sbin"], probe: ["-v"], packages: ["nginx-light"] },
  caddy: { commands: ["caddy"], probe: ["version"], packages: ["caddy"] },
  // Debian has no package of it, so its tests run only where it is on PATH.
  traefik: { commands: ["traefik"], probe: ["version"], packages: [] },
  openssl: { commands: ["openssl"], probe: ["version"], packages: ["openssl"] },
  python: {
    commands: ["python3"],
    probe: ["-c", "import grpc, jwt, cryptography, google.protobuf"],
    packages: ["python3-grpcio", "python3-jwt", "python3-cryptography", "python3-protobuf"],
  },
};

/** The full path of a working program on PATH or in its own folders, or undefined. */
export function findProgram(name) {
  const { commands, folders = () => [], probe = ["--version"] } = PROGRAMS[name];
  const dirs = [...(process.env.PATH ?? "").split(delimiter), ...folders()];
  const candidates = dirs.flatMap((dir) => commands.map((c) => join(dir, c)));
  return candidates.find((path) => spawnSync(path, probe, { stdio: "ignore" }).status === 0);
}

/** For a test file: the program's path, or undefined to skip. With CI=true a skip is a failure. */
export function programForTests(name) {
  const path = findProgram(name);
  if (!path && process.env.CI === "true") throw new Error(`${name} is missing, and CI may not skip its tests`);
  return path;
}
