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
