import { parseCookie } from "cookie";
import { AuthError } from "../model/errors.js";

/**
 * Reads one cookie; an empty one is a cleared one. Two values under one name are refused, because a sibling
 * subdomain can plant a second cookie that the browser sends first.
 */
export function readCookie(header: string | undefined, name: string): string | undefined {
  if (!header?.includes(name)) return undefined;
  const pairs = header.split(";").filter((pair) => pair.includes(name));
  const values = new Set(pairs.map((pair) => parseCookie(pair)[name]?.replace(/^"(.*)"$/, "$1")).filter(Boolean));
  if (values.size > 1) throw new AuthError("CREDENTIAL_AMBIGUOUS");
  return [...values][0];
}
