import type { GroupClause, PermitClause } from "../../gen/sallyport/v1/rule_pb.js";
import type { CompiledRule } from "../policy/rule.js";

const allOf = (label: string, names: readonly string[]) => names.map((name) => `${label} ${name}`);
const anyOf = (label: string, names: readonly string[]) => names.length > 0 && `${label} ${names.join(" or ")}`;

/** The roles that `isPermitted` lets in, the built-in ones included. */
function permitText({ operation, permits, adminOnly }: PermitClause): string {
  const holders = (adminOnly ? [] : permits)
    .filter(({ operations }) => operations.includes(operation))
    .map(({ role, selectors }) => (selectors.length > 0 ? `${role} (own ${selectors.join(" and ")})` : role));
  const viewers = operation === "read" || operation === "list" ? ["admin viewer"] : [];
  return `permit to ${operation} as ${["admin", ...viewers, ...holders].join(" or ")}`;
}

function groupText({ permission, product, object, groups, field }: GroupClause): string {
  const asked = [...groups, ...(field ? [`request.${field}`] : [])];
  return `group permission ${permission} on ${product}/${object} in ${asked.join(" and ") || "any group"}`;
}

/** Says who may call under a rule. All the parts between commas must hold. */
export function ruleText({ rule, anonymous }: CompiledRule): string {
  if (rule.public) return "anyone";
  const { mask, permit, group } = rule;
  const parts = [
    anyOf("issuer", rule.issuers),
    anyOf("service", rule.services),
    anyOf("role", rule.anyRole),
    ...allOf("permission", rule.permissions),
    anyOf("permission", rule.anyPermission),
    ...allOf("scope", rule.scopes),
    rule.grant && `grant ${rule.grant}`,
    ...rule.match.map(({ field, caller }) => `request.${field} = caller.${caller}`),
    permit && permitText(permit),
    group && groupText(group),
    mask && `mask bits ${mask.bits.join(" and ")} on ${mask.resource || `request.${mask.resourceField}`}`,
    rule.check && `check ${rule.check}`,
  ].filter(Boolean);
  const who = anonymous ? "anyone, but a credential must be good" : parts.join(", ") || "any verified caller";
  return who + (rule.shadow ? " [shadow: NOT ENFORCED]" : "") + (rule.outliveExpiry ? " [streams outlive expiry]" : "");
}
