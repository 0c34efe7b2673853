import { ALGORITHMS } from "../../keys/key.js";
import type { Authenticator } from "../../model/authenticator.js";
import { mismatch } from "../../model/causes.js";
import { parseTrustDomain, trustDomainOf } from "../spiffe-id.js";
import { type PresetOptions, preset } from "./preset.js";

/** Options of `spiffe`. */
export interface SpiffeOptions extends PresetOptions {
  /** Such as `example.com`. For several, give the gate one `spiffe()` each, so that none can sign for another. */
  readonly trustDomain: string;
  readonly audience: string | readonly string[];
  /** The trust domain's bundle, or its URL. */
  readonly keys: NonNullable<PresetOptions["keys"]>;
}

/** Accepts one trust domain's JWT-SVIDs. They need no `iss`: a caller's issuer is `spiffe://<trustDomain>`. */
export function spiffe(options: SpiffeOptions): Authenticator {
  return preset("spiffe", options, ["trustDomain", "audience"], () => {
    const issuer = parseTrustDomain("spiffe: trustDomain", options.trustDomain);
    if (options.keys === undefined) throw new TypeError("spiffe: keys is required: the trust domain's bundle");
    return {
      issuer,
      audience: options.audience,
      algorithms: ALGORITHMS.filter((algorithm) => /^(RS|ES|PS)/.test(algorithm)),
      types: ["", "JWT", "JOSE"],
      claims: { isService: () => true },
      profile: {
        keyUse: "jwt-svid",
        issuerOf: ({ sub }) => (trustDomainOf(sub) === issuer ? issuer : undefined),
        explainIssuer: ({ sub }) => mismatch('"sub"', sub, [`${issuer}/…`]),
      },
    };
  });
}
