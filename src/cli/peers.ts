import { createRequire } from "node:module";

/** Throws the line that installs whichever of these optional packages is missing. */
export function requirePeers(what: string, ...packages: string[]): void {
  const { resolve } = createRequire(import.meta.url);
  const missing = packages.filter((name) => {
    try {
      return !resolve(name);
    } catch {
      return true;
    }
  });
  if (missing.length > 0) throw new TypeError(`${what} needs more packages: npm install ${missing.join(" ")}`);
}
