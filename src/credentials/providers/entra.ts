import type { Authenticator } from "../../model/authenticator.js";
import { mismatch } from "../../model/causes.js";
import { AuthError } from "../../model/errors.js";
import { parseText } from "../../options/parse.js";
import { assertAccessToken, type PresetOptions, parseAllowlist, preset } from "./preset.js";

/** Options of `entra`. */
export interface EntraOptions extends PresetOptions {
  /** The ids of the tenants whose tokens are accepted. */
  readonly tenants: readonly string[];
  /** The application id of the API's own registration. */
  readonly clientId: string;
  /** The Application ID URI, which version 1 tokens may name. Default `api://<clientId>`. */
  readonly appIdUri?: string;
}

const LOGIN = "https://login.microsoftonline.com";
const v1Issuer = (tenant: string) => `https://sts.windows.net/${tenant}/`;
const v2Issuer = (tenant: string) => `${LOGIN}/${tenant}/v2.0`;

function parseGuid(name: string, value: unknown): string {
  const guid = parseText(name, value).toLowerCase();
  if (!/^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/.test(guid)) throw new TypeError(`${name} takes only GUIDs`);
  return guid;
}

/**
 * Accepts Microsoft Entra access tokens of both versions from the listed tenants. A caller's issuer is always the
 * version 2 one, so that accounts and revocations outlast a change of version.
 */
export function entra(options: EntraOptions): Authenticator {
  return preset("entra", options, ["tenants", "clientId", "appIdUri"], () => {
    const tenants = parseAllowlist("entra: tenants", options.tenants).map((id) => parseGuid("entra: tenants", id));
    const clientId = parseGuid("entra: clientId", options.clientId);
    const allowed = new Set(tenants);
    return {
      issuer: v2Issuer(tenants[0] as string),
      audience: [clientId, parseText("entra: appIdUri", options.appIdUri ?? `api://${clientId}`)],
      keys: [`${LOGIN}/common/discovery/v2.0/keys`, `${LOGIN}/common/discovery/keys`],
      algorithms: ["RS256"],
      claims: {
        // `sub` differs from one application to the next.
        subject: "oid",
        tenantId: "tid",
        scopes: "scp",
        tokenId: "uti",
        // Entra defines neither claim, so only a tenant's own administrator could have put one there.
        emailVerified: null,
        permissions: null,
        isService: (claims) => claims.idtyp === "app" || claims.sub === claims.oid,
      },
      profile: {
        issuerOf: ({ iss, tid }) =>
          typeof tid === "string" && allowed.has(tid) && (iss === v2Issuer(tid) || iss === v1Issuer(tid))
            ? v2Issuer(tid)
            : undefined,
        explainIssuer: ({ iss, tid }) =>
          allowed.has(tid as string)
            ? mismatch('"iss"', iss, [v2Issuer(tid as string), v1Issuer(tid as string)])
            : mismatch('"tid"', tid, tenants),
        check(claims, { key, issuer }) {
          // One document holds the keys of all tenants, and some of them may sign for only one.
          const signsFor = String(key?.jwk?.issuer ?? issuer).replace("{tenantid}", claims.tid as string);
          if (signsFor !== issuer && signsFor !== claims.iss) {
            throw new AuthError("ISSUER_MISMATCH", { cause: mismatch("the signing key's issuer", signsFor, [issuer]) });
          }
          assertAccessToken((claims.azp ?? claims.appid) !== undefined && claims.nonce === undefined);
        },
      },
    };
  });
}
