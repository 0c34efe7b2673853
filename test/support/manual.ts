// Runs examples of the manual as they are written.
import { readFileSync } from "node:fs";
import { transformSync } from "esbuild";

/** The first code block in a language under a heading of a page. */
export function blockOf(page, heading, language = "ts") {
  const [, section] = readFileSync(`docs/${page}.md`, "utf8").split(new RegExp(`^#+ ${heading}\\n`, "m"));
  return new RegExp(`\`\`\`${language}\\n(.*?)\`\`\``, "s").exec(section)[1];
}

const AsyncFunction = (async () => {}).constructor;

/** What an example exports. `scope` holds all that it imports or is given. */
export function runExample(page, heading, scope) {
  const { code } = transformSync(blockOf(page, heading), { loader: "ts" });
  const exported = [...code.matchAll(/^export const \{?([\w, ]+?)\}? =/gm)].map(([, names]) => names);
  const body = code.replace(/^import .*$/gm, "").replace(/^export /gm, "");
  return new AsyncFunction(...Object.keys(scope), `${body}; return { ${exported.join()} };`)(...Object.values(scope));
}

/** What an example exports, with its own imports. `given` holds its free names, and `modules` stands in for imports. */
export async function importExample(page, heading, given = {}, modules = {}) {
  const tsconfigRaw = { compilerOptions: { experimentalDecorators: true } };
  const { code } = transformSync(blockOf(page, heading), { loader: "ts", tsconfigRaw });
  const exported = [...code.matchAll(/^export (?:const|async function) (\w+)/gm)].map(([, name]) => name);
  const body = code
    .replace(/^import (\w+) from/gm, "import { default: $1 } from")
    .replace(/^import (\{.*\}) from (".*");/gm, "const $1 = await load($2);")
    .replace(/^export /gm, "");
  const scope = { ...given, load: (name) => modules[name] ?? import(/* @vite-ignore */ name) };
  return new AsyncFunction(...Object.keys(scope), `${body}; return { ${exported.join()} };`)(...Object.values(scope));
}
