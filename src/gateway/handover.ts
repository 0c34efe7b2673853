// What an upstream is told of a call that was let in, and what it is not shown.
import type { Core } from "../gate/core.js";
import { companionCookies } from "../model/authenticator.js";
import type { AuthorizationLimit } from "../model/authorization-limit.js";
import type { Call } from "../model/call.js";
import { andThen, type MaybePromise } from "../model/deadline.js";
import { hopHeaders, type ServiceIdentity } from "../propagation/service-identity.js";

/** How an upstream learns who is calling. */
export interface HandoverOptions {
  /** Signs the service token. */
  readonly identity: ServiceIdentity;
  /** The `aud` of that token. */
  readonly audience: string;
  /** Passes on no more than this. */
  readonly narrow?: AuthorizationLimit;
}

export const HANDOVER_OPTIONS = ["identity", "audience", "narrow"] as const;

export interface Handover {
  /** The headers that credentials arrive in, and the one that selects a tenant. The token has what came of them. */
  readonly consumed: readonly string[];
  /** Whether a header is one of those, or poses as ours, however it is spelled. */
  isWithheld(name: string): boolean;
  /** A `Cookie` header without the credentials. It may be empty. */
  otherCookies(header: string): string;
  /** The upstream's `Authorization`. An anonymous call has none, so that it cannot pass for the gateway's own. */
  authorizationFor(call: Call): MaybePromise<string | undefined>;
}

/** CGI and its heirs read `_` and `.` in a name as `-`. */
const spelled = (name: string) => name.replace(/[_.]/g, "-");

export function createHandover({ sources, settings }: Core, { identity, audience, narrow }: HandoverOptions): Handover {
  const headersFor = hopHeaders(identity, { audience, narrow });
  const { headers, cookies } = sources.places;
  const consumed = [
    ...new Set(["authorization", ...headers, ...(settings.tenantHeader ? [settings.tenantHeader] : [])]),
  ];
  const withheld = new Set([...consumed, "proxy-authorization"].map(spelled));
  const secret = new Set([
    ...cookies,
    ...settings.authenticators.flatMap(({ verify }) => companionCookies.get(verify) ?? []),
  ]);
  const isOther = (pair: string) => {
    const name = (pair.split("=", 1)[0] as string).trim();
    return name !== "" && !secret.has(name) && !/^(__\w+-)?sallyport-/.test(name);
  };
  return {
    consumed,
    isWithheld: (name) => withheld.has(spelled(name)) || /^(x[-_.])?sallyport[-_.]/.test(name),
    otherCookies: (header) => header.split(";").filter(isOther).join(";").trim(),
    authorizationFor: ({ caller }) => caller && andThen(headersFor(caller), ([first]) => first?.[1]),
  };
}
