import { type DescMethod, type DescService, type JsonValue, toJson } from "@bufbuild/protobuf";
import { RuleSchema } from "../../gen/sallyport/v1/rule_pb.js";
import type { PolicyContext } from "../policy/clause.js";
import { DESCRIPTOR_SET, readServices } from "../policy/descriptor-set.js";
import { RoleTable } from "../policy/roles.js";
import { describeMethod, pathOf, type Route, Rulebook } from "../policy/rulebook.js";
import { type Command, columns, EXIT } from "./command.js";
import { ruleText } from "./rule-text.js";

const MAX_SET_BYTES = 64 * 1024 * 1024;

/** Only the running gate knows its checks, providers and trusted services, so here each is taken to exist. */
const ANY_ANSWER: PolicyContext = {
  roles: new RoleTable(undefined),
  checks: Object.assign(new Map(), { get: () => () => false }),
  services: Object.assign(new Set<string>(), { has: () => true }),
  masks: () => 0n,
  groups: true,
  grants: "any",
  adminOnly: false,
  timeout: 1,
};

interface Row {
  readonly method: string;
  readonly status: "ok" | "in_code" | "missing" | "invalid";
  readonly who?: string;
  readonly rule?: JsonValue;
  readonly source?: string;
  readonly problem?: string;
}

/** The entries of a rulebook's error, each as `name: problem`. */
const problemsOf = (error: unknown) => (error as Error).message.split("\n  ").slice(1);

function rowOf(book: Rulebook, descriptor: DescMethod, inCode: readonly string[]): Row {
  const method = pathOf(descriptor);
  try {
    book.addMethods([describeMethod(descriptor)], []);
  } catch (error) {
    const problem = problemsOf(error).join(" ").slice(`${method}: `.length) || (error as Error).message;
    return { method, status: problem === "it has no rule" ? "missing" : "invalid", problem };
  }
  const route = book.method(method) as Route;
  const { source } = route;
  if (inCode.some((pattern) => source === `rules["${pattern}"]`)) return { method, status: "in_code", source };
  return { method, status: "ok", who: ruleText(route), rule: toJson(RuleSchema, route.rule), source };
}

/** Rows for rules in code that name a method which its service lacks. A gate would not start with one. */
function misspelt(book: Rulebook, methods: readonly DescMethod[]): Row[] {
  try {
    book.addMethods([], methods.map(pathOf));
    return [];
  } catch (error) {
    return problemsOf(error).map((entry) => {
      const [method = "", problem] = entry.split(": ");
      return { method, status: "invalid", problem };
    });
  }
}

function select(services: readonly DescService[], names: readonly string[]): DescMethod[] {
  const unknown = names.find((name) => !services.some(({ typeName }) => typeName === name));
  if (unknown) throw new TypeError(`--service: ${DESCRIPTOR_SET} has no service ${unknown}`);
  const methods = services.flatMap((one) => (names.length === 0 || names.includes(one.typeName) ? one.methods : []));
  // A check that passes on the wrong file would go on passing.
  if (methods.length === 0) throw new TypeError(`${DESCRIPTOR_SET} has no methods to check`);
  return methods;
}

export const rules: Command = {
  name: "rules",
  summary: "List who may call each method, and fail if a rule is missing or wrong",
  operand: { value: "FILE", help: "A descriptor set from buf build, binary or JSON. Default: standard input" },
  options: {
    service: { value: "NAME", repeats: true, help: "Check only this service, such as shop.v1.OrderService" },
    rules: { value: "FILE", help: "The gate's rules option, as JSON" },
    "in-code": { value: "PATTERN", repeats: true, help: "A key of that option, whose rule is taken on trust" },
  },
  async run(args, input) {
    const path = args.one("rules");
    const written = path === undefined ? {} : await input.json("--rules", path);
    const inCode = args.all("in-code");
    if (!inCode.every((pattern) => pattern.startsWith("/") && !Object.hasOwn(written, pattern))) {
      throw new TypeError('--in-code takes a pattern such as "/package.Service/*" that is not in --rules');
    }
    const services = readServices(await input.bytes(DESCRIPTOR_SET, args.operand, MAX_SET_BYTES));
    const methods = select(services, args.all("service"));
    let book: Rulebook;
    try {
      const trusted = inCode.map((pattern): [string, unknown] => [pattern, { authenticated: true }]);
      book = new Rulebook(ANY_ANSWER, [...Object.entries(written), ...trusted]);
    } catch (error) {
      throw new TypeError(`the rules in code are wrong: ${problemsOf(error).join("; ")}`);
    }

    const rows = [...methods.map((method) => rowOf(book, method, inCode)), ...misspelt(book, methods)];
    const failures = rows.filter(({ problem }) => problem !== undefined).length;
    const cell = ({ who, problem }: Row) => who ?? (problem ? `ERROR: ${problem}` : "(rule in code)");
    return {
      exit: failures > 0 ? EXIT.failed : EXIT.ok,
      lines: [
        ...columns([["METHOD", "WHO MAY CALL"], ...rows.map((row) => [row.method, cell(row)])]),
        "",
        failures > 0 ? `Missing or wrong: ${failures} of ${rows.length}.` : "Every method has a rule.",
      ],
      json: { ok: failures === 0, methods: rows },
    };
  },
};
