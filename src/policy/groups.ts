import type { Enricher } from "../model/authenticator.js";
import { believed } from "../model/authorization-limit.js";
import type { Caller } from "../model/caller.js";
import { AuthError } from "../model/errors.js";
import { checkOptions, parseText, parseTexts } from "../options/parse.js";
import type { ClauseCompiler } from "./clause.js";
import { type GroupTreeOptions, groupsHolding, readGroupClaims } from "./group-tree.js";

/** Where a gate finds group trees. With no claims, grants come from enrichers or from calling services alone. */
export interface GroupOptions extends GroupTreeOptions {
  /** The claims that hold trees. All that are present are merged. */
  readonly claims?: readonly string[];
}

/** An issuer whose ceiling leaves groups out has no say in them. */
function valuesOf(caller: Caller, names: readonly string[]): unknown[] {
  if (!believed(caller, { groupAdmin: true }).groupAdmin) return [];
  return names.filter((name) => Object.hasOwn(caller.claims, name)).map((name) => caller.claims[name]);
}

/** The caller's member ids: the text values of the named claims, in that order. */
export function memberIds(caller: Caller, claims: readonly string[]): string[] {
  return valuesOf(caller, claims).filter((value) => typeof value === "string");
}

/** Turns a caller's group claims into grants. */
export function groupEnricher(options: GroupOptions): Enricher {
  checkOptions("groups", options, ["claims", "adminGroup"]);
  const names = parseTexts("groups.claims", options.claims);
  const adminGroup = options.adminGroup === undefined ? undefined : parseText("groups.adminGroup", options.adminGroup);
  return (caller) => {
    try {
      return { authorization: readGroupClaims(valuesOf(caller, names), adminGroup).authorization };
    } catch (cause) {
      throw new AuthError("CLAIM_INVALID", { cause });
    }
  };
}

export const groupClause: ClauseCompiler = ({ group }, context, shape) => {
  if (!group) return undefined;
  if (!context.groups) throw new TypeError("group needs the gate's groups option");
  if (!group.product || !group.object || !/^[a-z]+$/.test(group.permission)) {
    throw new TypeError("group needs a product, an object and a permission in lower-case letters");
  }
  const readGroups = group.field ? shape(group.field) : () => [];
  const wanted = `${group.permission} on ${group.product}/${group.object}`;
  return {
    name: "group",
    reason: "GROUP_MISSING",
    needsMessage: group.field !== "",
    test({ authorization }, message) {
      const asked = [...group.groups, ...readGroups(message)];
      if (asked.length === 0) {
        return groupsHolding(authorization, group).length > 0 ? undefined : `no group of the caller holds ${wanted}`;
      }
      const holding = new Set(groupsHolding(authorization, group, asked));
      const lacking = asked.find((code) => !holding.has(code));
      return lacking === undefined ? undefined : `the caller lacks ${wanted} for the group ${JSON.stringify(lacking)}`;
    },
  };
};
