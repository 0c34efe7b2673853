import {
  type DescMessage,
  equals,
  fromJson,
  isMessage,
  type JsonValue,
  type MessageInitShape,
  ScalarType,
  toJson,
} from "@bufbuild/protobuf";
import { type Rule, RuleSchema } from "../../gen/sallyport/v1/rule_pb.js";
import type { Caller } from "../model/caller.js";
import { andThen, type MaybePromise } from "../model/deadline.js";
import { AuthError } from "../model/errors.js";
import { isRecord } from "../options/parse.js";
import {
  anyPermissionClause,
  anyRoleClause,
  grantClause,
  issuersClause,
  permissionsClause,
  scopesClause,
  servicesClause,
} from "./caller-clauses.js";
import type { Clause, ClauseCompiler, PolicyContext } from "./clause.js";
import type { RequestShape } from "./fields.js";
import { groupClause } from "./groups.js";
import { maskClause } from "./masks.js";
import { isPermitted, permitClause } from "./permits.js";
import { checkClause, matchClause } from "./request-clauses.js";

type Written<T> = T extends readonly (infer Item)[]
  ? Written<Item> | readonly Written<Item>[]
  : T extends object
    ? { readonly [K in keyof T]: Written<T[K]> }
    : T;

/** A `Rule` written in code. As in a proto option, one value may stand for a list of one. */
export type RuleInit = Written<MessageInitShape<typeof RuleSchema>>;

/** A rule, ready to be evaluated. */
export interface CompiledRule {
  readonly rule: Rule;
  /** Whether a call without a credential is let in. */
  readonly anonymous: boolean;
  /** The clauses that are decided on the headers. */
  readonly onCall: readonly Clause[];
  /** The clauses that are decided on each request message. */
  readonly onMessage: readonly Clause[];
}

/** Cheap clauses come first, and user code last. */
const CLAUSES: ClauseCompiler[] = [
  issuersClause,
  servicesClause,
  scopesClause,
  anyRoleClause,
  permissionsClause,
  anyPermissionClause,
  grantClause,
  matchClause,
  permitClause,
  groupClause,
  maskClause,
  checkClause,
];

/**
 * Reads a rule as protobuf JSON, which refuses unknown fields and wrong types. An empty or undefined clause is refused
 * too: in code it is usually a list or a constant that failed to load, and dropping it would open the rule.
 */
function parseRule(init: unknown): Rule {
  if (isMessage(init, RuleSchema)) {
    if (hasUnknownFields(init))
      throw new TypeError("the rule has a clause that this version of sallyport does not know");
    return fromJson(RuleSchema, toJson(RuleSchema, init));
  }
  if (!isRecord(init)) throw new TypeError("a rule must be an object");
  for (const [name, value] of Object.entries(init)) {
    const blank = value === undefined || value === null || value === "" || (Array.isArray(value) && value.length === 0);
    if (blank && RuleSchema.field[name as "public"]?.scalar !== ScalarType.BOOL)
      throw new TypeError(`${name} is empty`);
  }
  try {
    return fromJson(RuleSchema, withLists(RuleSchema, init));
  } catch (error) {
    throw new TypeError((error as Error).message);
  }
}

export function isSameRule(one: unknown, other: unknown): boolean {
  return equals(RuleSchema, parseRule(one), parseRule(other));
}

/** A field from a later version may be a restriction, which must not be dropped. */
function hasUnknownFields(value: unknown): boolean {
  if (typeof value !== "object" || value === null) return false;
  return (isMessage(value) && Boolean(value.$unknown?.length)) || Object.values(value).some(hasUnknownFields);
}

/** Wraps a single value where the schema has a list. */
function withLists(schema: DescMessage, init: unknown): JsonValue {
  if (isMessage(init, schema)) return toJson(schema, init);
  if (!isRecord(init)) return init as JsonValue;
  const members = Object.entries(init).filter(([, value]) => value !== undefined);
  return Object.fromEntries(
    members.map(([name, value]) => {
      const field = schema.fields.find((candidate) => candidate.name === name || candidate.jsonName === name);
      const convert = (item: unknown) => (field?.message ? withLists(field.message, item) : (item as JsonValue));
      return [name, field?.fieldKind === "list" ? [value].flat().map(convert) : convert(value)];
    }),
  );
}

/** Compiles a rule for one kind of request. A `TypeError` says all that is wrong with it. */
export function compileRule(init: unknown, context: PolicyContext, shape: RequestShape): CompiledRule {
  const rule = parseRule(init);
  const problems: string[] = [];
  const clauses = CLAUSES.flatMap((compile) => {
    try {
      return compile(rule, context, shape) ?? [];
    } catch (error) {
      problems.push((error as Error).message);
      return [];
    }
  });
  const restricts = clauses.length + problems.length > 0 || rule.authenticated;
  if (rule.public && (restricts || rule.optional || rule.shadow || rule.outliveExpiry)) {
    problems.push("public contradicts every other field");
  }
  if (rule.optional && restricts) problems.push("optional contradicts every other clause");
  if (!rule.public && !rule.optional && !restricts) problems.push("the rule is empty");
  const names = [...rule.permissions, ...rule.anyPermission, ...rule.anyRole, ...rule.scopes];
  if (names.includes("")) problems.push("a permission, role or scope has an empty name");
  if (rule.issuers.includes("")) problems.push("an issuer has an empty name");
  if (problems.length > 0) throw new TypeError(problems.join("; "));

  // A permit that stands alone may be open to the public.
  const permit = clauses.length === 1 && !rule.authenticated ? rule.permit : undefined;
  const isOpen = permit && isPermitted(undefined, { ...permit, adminOnly: permit.adminOnly || context.adminOnly });
  return {
    rule,
    anonymous: rule.public || rule.optional || isOpen === true,
    onCall: clauses.filter((clause) => !clause.needsMessage),
    onMessage: clauses.filter((clause) => clause.needsMessage),
  };
}

/** A clause that does not hold. */
export interface Failure {
  readonly clause: Clause;
  readonly why: string;
}

export function denialOf({ clause, why }: Failure): AuthError {
  return new AuthError(clause.reason, { cause: why });
}

/** Finds the first clause that fails. It makes no promise unless user code does. */
export function firstFailure(
  clauses: readonly Clause[],
  caller: Caller,
  message: unknown,
  from = 0,
): MaybePromise<Failure | undefined> {
  for (let index = from; index < clauses.length; index++) {
    const clause = clauses[index] as Clause;
    const verdict = clause.test(caller, message);
    if (verdict === undefined) continue;
    if (typeof verdict === "string") return { clause, why: verdict };
    return verdict.then((why) =>
      why === undefined ? firstFailure(clauses, caller, message, index + 1) : { clause, why },
    );
  }
  return undefined;
}

function throwDenial(failure: Failure | undefined): void {
  if (failure) throw denialOf(failure);
}

/** Applies clauses to a call or a message, and throws the first denial. `null` is a stream that ended without a message. */
export function enforce(clauses: readonly Clause[], caller: Caller, message: unknown): MaybePromise<void> {
  if (message === null) return throwDenial({ clause: clauses[0] as Clause, why: "the stream ended without a message" });
  return andThen(firstFailure(clauses, caller, message), throwDenial);
}
