import type { Authorization } from "../../gen/sallyport/v1/identity_pb.js";
import { checkOptions, parseEntries, parseText, parseTexts } from "../options/parse.js";

/** One role of the role table. */
export interface RoleDefinition {
  /** `orders:*` stands for everything under `orders:`, and `*` for everything. */
  readonly permissions?: readonly string[];
  /** Roles whose permissions it has too, and which it counts as in `anyRole`. */
  readonly inherits?: readonly string[];
}

interface Closure {
  readonly roles: Set<string>;
  readonly permissions: Set<string>;
}

/** Every permission that grants this one: `a:b:c` is granted by itself, `a:b:*`, `a:*` and `*`. */
export function grantersOf(permission: string): string[] {
  const parts = permission.split(":");
  return [permission, ...parts.map((_, depth) => [...parts.slice(0, depth), "*"].join(":"))];
}

/** Roles with inheritance. Callers hold only role names, so a change here applies to all of them at once. */
export class RoleTable {
  #roles = new Map<string, Required<RoleDefinition>>();
  readonly #closures = new Map<string, Closure>();

  constructor(roles: Readonly<Record<string, RoleDefinition>> | undefined) {
    this.change(parseEntries("roles", roles));
  }

  /** Sets roles, or with `undefined` removes them. A bad change throws and leaves the table as it was. */
  change(changes: readonly [string, RoleDefinition | undefined][]): void {
    const roles = new Map(this.#roles);
    for (const [name, definition] of changes) {
      roles.delete(parseText("a role's name", name));
      if (definition !== undefined) roles.set(name, parseRole(`roles.${name}`, definition));
    }
    checkInheritance(roles);
    this.#roles = roles;
    this.#closures.clear();
  }

  definitions(): Record<string, Required<RoleDefinition>> {
    return Object.assign(Object.create(null), Object.fromEntries(structuredClone(this.#roles)));
  }

  hasRole(authorization: Authorization, role: string): boolean {
    for (const held of authorization.roles) {
      if (held === role || this.#closure(held)?.roles.has(role)) return true;
    }
    return false;
  }

  /** Whether any of `granters` is held, directly or through a role. */
  hasPermission(authorization: Authorization, granters: readonly string[]): boolean {
    for (const granter of granters) {
      for (const role of authorization.roles) if (this.#closure(role)?.permissions.has(granter)) return true;
      if (authorization.permissions.includes(granter)) return true;
    }
    return false;
  }

  /** These roles and all that they inherit. */
  expand(roles: readonly string[]): string[] {
    return [...new Set(roles.flatMap((role) => [...(this.#closure(role)?.roles ?? [role])]))];
  }

  permissionsOf(roles: readonly string[]): string[] {
    return roles.flatMap((role) => [...(this.#closure(role)?.permissions ?? [])]);
  }

  /** Worked out on first use. Only defined roles are remembered, so names from tokens cannot grow the map. */
  #closure(name: string): Closure | undefined {
    const known = this.#closures.get(name);
    if (known || !this.#roles.has(name)) return known;
    const closure = { roles: new Set([name]), permissions: new Set<string>() };
    for (const role of closure.roles) {
      const { permissions, inherits } = this.#roles.get(role) as Required<RoleDefinition>;
      for (const permission of permissions) closure.permissions.add(permission);
      for (const parent of inherits) closure.roles.add(parent);
    }
    this.#closures.set(name, closure);
    return closure;
  }
}

function parseRole(name: string, definition: RoleDefinition): Required<RoleDefinition> {
  checkOptions(name, definition, ["permissions", "inherits"]);
  const permissions = parseTexts(`${name}.permissions`, definition.permissions);
  const misplaced = permissions.find((permission) => permission.replace(/(^|:)\*$/, "").includes("*"));
  if (misplaced) throw new TypeError(`${name}.permissions: in "${misplaced}", * must be the whole last part`);
  return { permissions, inherits: parseTexts(`${name}.inherits`, definition.inherits) };
}

/** Removes each role once all its parents are gone. What remains is in a cycle, or inherits from one. */
function checkInheritance(roles: Map<string, Required<RoleDefinition>>): void {
  const waiting = new Map<string, Set<string>>();
  const heirs = new Map([...roles.keys()].map((name) => [name, [] as string[]]));
  for (const [name, { inherits }] of roles) {
    waiting.set(name, new Set(inherits));
    for (const parent of new Set(inherits)) {
      if (!heirs.get(parent)?.push(name))
        throw new TypeError(`roles.${name} inherits "${parent}", which is not a role`);
    }
  }
  const free = [...roles.keys()].filter((name) => waiting.get(name)?.size === 0);
  for (const name of free) {
    waiting.delete(name);
    for (const heir of heirs.get(name) ?? []) {
      const parents = waiting.get(heir);
      if (parents?.delete(name) && parents.size === 0) free.push(heir);
    }
  }
  if (waiting.size > 0) throw new TypeError(`roles: inheritance has a cycle among ${[...waiting.keys()].join(", ")}`);
}
