import type { Authorization } from "../../gen/sallyport/v1/identity_pb.js";
import { type AuthorizationInit, toAuthorization } from "../model/caller.js";
import { checkOptions, isRecord } from "../options/parse.js";

/** Group codes from the root down; `null` marks the direct parent. */
export interface GroupParents {
  [code: string]: GroupParents | null;
}

/** The grants and the tree of one or more group claims. Nothing is inherited along the tree. */
export interface GroupTree {
  /**
   * The groups that hold a permission, which is one letter. With `groups`, it is those among them that do, themselves or through `all`.
   * Compare the lengths to require every one.
   */
  check(product: string, object: string, permission: string, groups?: readonly string[] | null): string[];
  /** Whether the group's `grp` object is held with all of `crud`, in one product. */
  administers(group: string): boolean;
  /** Whether `adminGroup` was given, and that node holds all of `crud` on some object. It passes every check. */
  readonly isAdmin: boolean;
  /** The groups that hold at least one grant. */
  granted(): string[];
  /** The codes of the tree's nodes of one type. */
  ofType(type: string): string[];
  /** The codes of all the tree's nodes, by type. */
  byType(): Map<string, string[]>;
  /** The paths to a node: `null` for a root, and no members for a code that is not in the tree. */
  parentsOf(code: string): GroupParents | null;
}

/** Options of `parseGroups`. */
export interface GroupTreeOptions {
  /** The code of a group that passes every check. Default: none. */
  readonly adminGroup?: string;
}

interface GroupNode {
  readonly code: string;
  readonly type: string;
  readonly parent: GroupNode | undefined;
}

type Grants = Pick<Authorization, "groups" | "groupAdmin">;

const MAX_DEPTH = 32;

const isCrud = (held: string) => [..."crud"].every((letter) => held.includes(letter));
const joinLetters = (...texts: string[]) => [...new Set(texts.join(""))].join("");

/** The groups that hold each letter of `permission`; with `asked`, those among them. */
export function groupsHolding(
  { groups: grants, groupAdmin }: Grants,
  { product, object, permission }: { product: string; object: string; permission: string },
  asked?: readonly string[] | null,
): string[] {
  const letters = new Map<string, string>();
  for (const grant of grants) {
    if (grant.product !== product || grant.object !== object) continue;
    letters.set(grant.group, joinLetters(letters.get(grant.group) ?? "", grant.permissions));
  }
  const covers = (held = "") => permission !== "" && [...permission].every((letter) => held.includes(letter));
  if (!asked) return groupAdmin ? ["all"] : [...letters.keys()].filter((group) => covers(letters.get(group)));
  const everywhere = letters.get("all") ?? "";
  return asked.filter((group) => group !== "" && (groupAdmin || covers((letters.get(group) ?? "") + everywhere)));
}

/** The letters that one permission string grants. Only lower-case letters with one flag, `1`, grant anything. */
function lettersOf(text: unknown): string {
  if (typeof text !== "string") throw new TypeError("a group's permissions must be strings");
  return /^[a-z]*1[a-z]*$/.test(text) ? text.replace("1", "") : "";
}

const entries = (value: unknown) => (isRecord(value) ? Object.entries(value) : []);

function grantsIn(group: string, products: unknown) {
  return entries(products).flatMap(([product, objects]) =>
    entries(objects).flatMap(([object, texts]) => {
      const permissions = Array.isArray(texts) ? joinLetters(texts.map(lettersOf).join("")) : "";
      return permissions === "" ? [] : [{ group, product, object, permissions }];
    }),
  );
}

/** Reads claims into grants and nodes. A malformed node throws: dropping it would hide the mistake. */
export function readGroupClaims(
  claimValues: readonly unknown[],
  adminGroup: string | undefined,
): { authorization: AuthorizationInit; nodes: GroupNode[] } {
  const nodes: GroupNode[] = [];
  const groups: ReturnType<typeof grantsIn>[] = [];
  let groupAdmin = false;
  const visit = (list: unknown, parent: GroupNode | undefined, depth: number) => {
    for (const item of Array.isArray(list) ? list : []) {
      if (depth > MAX_DEPTH) throw new TypeError(`a group tree may be at most ${MAX_DEPTH} levels deep`);
      if (!isRecord(item) || typeof item.c !== "string" || typeof item.t !== "string") {
        throw new TypeError('each group needs a code "c" and a type "t"');
      }
      const node = { code: item.c, type: item.t, parent };
      const own = grantsIn(node.code, item.p);
      nodes.push(node);
      groups.push(own);
      for (const [group, products] of entries(item.a)) groups.push(grantsIn(group, products));
      groupAdmin ||= node.code === adminGroup && own.some(({ permissions }) => isCrud(permissions));
      visit(item.g, node, depth + 1);
    }
  };
  for (const value of claimValues) visit(value, undefined, 1);
  return { authorization: { groups: groups.flat(), groupAdmin }, nodes };
}

/** Parses the values of one or more group claims, and merges them. */
export function parseGroups(claimValues: readonly unknown[], options: GroupTreeOptions = {}): GroupTree {
  checkOptions("parseGroups", options, ["adminGroup"]);
  if (!Array.isArray(claimValues)) throw new TypeError("parseGroups takes a list with one value for each claim");
  const { authorization, nodes } = readGroupClaims(claimValues, options.adminGroup);
  const grants = toAuthorization(authorization);
  const byType = () => {
    const types = new Map<string, Set<string>>();
    for (const { code, type } of nodes) types.set(type, (types.get(type) ?? new Set<string>()).add(code));
    return new Map([...types].map(([type, codes]) => [type, [...codes]]));
  };
  return {
    check: (product, object, letter, groups) =>
      letter.length === 1 ? groupsHolding(grants, { product, object, permission: letter }, groups) : [],
    byType,
    isAdmin: grants.groupAdmin,
    administers(group) {
      const byProduct = new Map<string, string>();
      for (const grant of grants.groups) {
        if (grant.object !== "grp" || (grant.group !== group && grant.group !== "all")) continue;
        byProduct.set(grant.product, joinLetters(byProduct.get(grant.product) ?? "", grant.permissions));
      }
      return group !== "" && (grants.groupAdmin || [...byProduct.values()].some(isCrud));
    },
    granted: () => [...new Set(grants.groups.map(({ group }) => group))],
    ofType: (type) => byType().get(type) ?? [],
    parentsOf(code) {
      const found = nodes.filter((node) => node.code === code);
      if (found.length > 0 && found.every(({ parent }) => !parent)) return null;
      const root: GroupParents = Object.create(null);
      const levelOf = (node: GroupNode): GroupParents => {
        if (!node.parent) return root;
        const above = levelOf(node.parent);
        above[node.parent.code] ??= Object.create(null);
        return above[node.parent.code] as GroupParents;
      };
      for (const { parent } of found) if (parent) levelOf(parent)[parent.code] ??= null;
      return root;
    },
  };
}
