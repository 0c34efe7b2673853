import type { ClauseCompiler } from "./clause.js";

const OPERATIONS = ["create", "read", "update", "delete", "list", "clear"];

/** A question for `isPermitted`. Lists that are missing count as empty. */
export interface PermitQuestion {
  /** `create`, `read`, `update`, `delete`, `list` or `clear`. */
  readonly operation: string;
  /** The request's values, under selector keys such as `user_id`. */
  readonly params?: Readonly<Record<string, string | undefined>> | null;
  readonly permits?:
    | readonly {
        readonly role: string;
        readonly operations?: readonly string[] | null;
        readonly selectors?: readonly string[] | null;
      }[]
    | null;
  /** Ignores the permits. */
  readonly adminOnly?: boolean;
}

const own = (record: PermitQuestion["params"], key: string) =>
  record && Object.hasOwn(record, key) ? record[key] : undefined;

/**
 * Whether roles and selectors allow an operation. `admin` may do anything, and `admin viewer` may read and list.
 * Otherwise one permit must fit the role, the operation and every selector. An empty selector fits nothing.
 */
export function isPermitted(
  authorization:
    | { readonly roles?: readonly string[] | null; readonly selectors?: Readonly<Record<string, string>> | null }
    | null
    | undefined,
  question: PermitQuestion,
): boolean {
  const { operation, params, permits, adminOnly } = question;
  const roles = new Set(authorization?.roles);
  if (roles.has("admin")) return true;
  if (roles.has("admin viewer") && (operation === "read" || operation === "list")) return true;
  if (adminOnly) return false;
  // "public" is what everyone has already, so holding it is not holding a role.
  roles.delete("public");
  if (roles.size > 0) roles.add("everybody");
  roles.add("public");
  const selects = (name: string) => {
    const value = own(authorization?.selectors, `${name}_id`);
    return Boolean(value) && value === own(params, `${name}_id`);
  };
  return (permits ?? []).some(
    (permit) =>
      roles.has(permit.role) && permit.operations?.includes(operation) && (permit.selectors ?? []).every(selects),
  );
}

export const permitClause: ClauseCompiler = ({ permit }, context, shape) => {
  if (!permit) return undefined;
  const { operation } = permit;
  if (
    ![operation, ...permit.permits.flatMap(({ operations }) => operations)].every((name) => OPERATIONS.includes(name))
  ) {
    throw new TypeError(`each operation must be one of ${OPERATIONS.join(", ")}`);
  }
  if (permit.permits.some(({ role }) => role === "")) throw new TypeError("each permit needs a role");
  const named = permit.permits.flatMap(({ selectors }) => selectors);
  const stray = permit.fields.find(({ selector }) => !named.includes(selector));
  if (stray) throw new TypeError(`permit.fields binds "${stray.selector}", which no permit uses`);

  const permits = permit.permits.filter(({ operations }) => operations.includes(operation));
  const readers = [...new Set(permits.flatMap(({ selectors }) => selectors))].map((name) => ({
    key: `${name}_id`,
    read: shape(permit.fields.find(({ selector }) => selector === name)?.field ?? `${name}_id`),
  }));
  const adminOnly = permit.adminOnly || context.adminOnly;
  const why = adminOnly ? `only admins may ${operation}` : `no permit lets the caller ${operation} this`;
  return {
    name: "permit",
    reason: "PERMIT_MISSING",
    needsMessage: readers.length > 0,
    test({ authorization }, message) {
      // A repeated field counts only when all its values agree.
      const only = (values: string[]) => (new Set(values).size === 1 ? values[0] : "");
      const params = Object.fromEntries(readers.map(({ key, read }) => [key, only(read(message))]));
      const holder = { roles: context.roles.expand(authorization.roles), selectors: authorization.selectors };
      return isPermitted(holder, { operation, params, permits, adminOnly }) ? undefined : why;
    },
  };
};
