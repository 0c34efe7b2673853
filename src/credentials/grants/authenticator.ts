import { randomUUID } from "node:crypto";
import { CallerKind } from "../../../gen/sallyport/v1/identity_pb.js";
import type { Authenticator, CredentialSource, Verified } from "../../model/authenticator.js";
import { AuthError } from "../../model/errors.js";
import { parseStore, REVOCATION_MARGIN, type Store, storeKey } from "../../model/store.js";
import { type Clock, checkOptions, parseClock, parseText } from "../../options/parse.js";
import { looksLikeGrant, openGrant } from "./format.js";
import { type GrantKeyRing, parseKeyRing } from "./keys.js";

/** Options of `signedGrants`. */
export interface SignedGrantsOptions {
  /** As an object or as JSON text. */
  readonly keyRing: GrantKeyRing | string;
  /** Lets each grant id in once, among all the nodes that share the store. */
  readonly singleUse?: { readonly store: Store };
  /** The issuer that callers and revocations go by. Default `sallyport:grants`. */
  readonly issuer?: string;
  readonly from?: CredentialSource | readonly CredentialSource[];
  readonly clock?: Clock;
}

const NAME = "signedGrants";
const USED_GRANTS = "used-grants";

/** Accepts signed grants, which answer a rule's `grant`. The caller's subject and token id are the grant's id. */
export function signedGrants(options: SignedGrantsOptions): Authenticator {
  checkOptions(NAME, options, ["keyRing", "singleUse", "issuer", "from", "clock"]);
  const ring = parseKeyRing(`${NAME}: keyRing`, options.keyRing);
  if (ring.size === 0) throw new TypeError(`${NAME}: keyRing must hold at least one key`);
  const { singleUse } = options;
  if (singleUse !== undefined) checkOptions(`${NAME}: singleUse`, singleUse, ["store"]);
  const store = singleUse && parseStore(`${NAME}: singleUse.store`, singleUse.store);
  const now = parseClock(`${NAME}: clock`, options.clock);

  return {
    name: parseText(`${NAME}: issuer`, options.issuer ?? "sallyport:grants"),
    from: options.from,
    clock: now,
    store,
    cacheFor: store && "0s",
    provides: { grants: [...ring.values()].map((key) => key.accessType) },
    accepts: looksLikeGrant,
    verify(encoded) {
      const time = now();
      const { grant, expiresAt } = openGrant(ring, encoded, time);
      const verified: Verified = {
        identity: { subject: grant.id, kind: CallerKind.GRANT },
        authorization: { grants: [grant] },
        tokenId: grant.id,
        expiresAt: new Date(expiresAt),
      };
      return store ? spend(store, grant.id, expiresAt - time).then(() => verified) : verified;
    },
  };
}

/** Goes by the id, since anyone can rewrite the envelope around a signature. */
async function spend(store: Store, id: string, lifetime: number): Promise<void> {
  // A swap also succeeds when its value is already there, so each attempt writes one of its own.
  const record = { value: JSON.stringify({ version: 1, use: randomUUID() }), ttl: lifetime + REVOCATION_MARGIN };
  if (!(await store.records.swap(USED_GRANTS, storeKey(id), undefined, record))) throw new AuthError("GRANT_USED");
}
