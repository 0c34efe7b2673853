// Gives a running gate other rules and roles.
import { isDeepStrictEqual } from "node:util";
import { parseEntries } from "../options/parse.js";
import { type RoleDefinition, RoleTable } from "../policy/roles.js";
import { Rulebook } from "../policy/rulebook.js";
import type { Core } from "./core.js";
import type { GateOptions } from "./options.js";

/**
 * `describe` has the transports tell the new rulebook of their methods, and switch to them. If it throws, nothing has
 * changed. Open streams get the new rules; any other call that has begun ends under the old ones.
 */
export function replaceRules(
  core: Core,
  { rules, roles }: Pick<GateOptions, "rules" | "roles">,
  describe: () => void,
): void {
  const { policy, allowEncodedSlashes } = core.settings;
  const [before, after] = [policy.roles.definitions(), new RoleTable(roles).definitions()];
  const old = core.rulebook;
  core.rulebook = new Rulebook(policy, parseEntries("rules", rules), allowEncodedSlashes);
  try {
    describe();
  } catch (error) {
    core.rulebook = old;
    throw error;
  }
  old.retire();
  const changes = Object.keys({ ...before, ...after })
    .filter((role) => !isDeepStrictEqual(before[role], after[role]))
    .map((role): [string, RoleDefinition | undefined] => [role, after[role]]);
  core.streams.rulesChanged(core.rulebook);
  core.changeRoles(changes);
}
