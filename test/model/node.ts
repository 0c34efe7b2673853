// One real node: a gate with everything that feeds it, behind Connect's in-memory transport.
import { create, createFileRegistry } from "@bufbuild/protobuf";
import { FileDescriptorProtoSchema } from "@bufbuild/protobuf/wkt";
import { type ConnectRouter, createClient, createRouterTransport } from "@connectrpc/connect";
import { createWritableIterable } from "@connectrpc/connect/protocol";
import * as sp from "sallyport";
import { authRoutes, protect } from "sallyport/connect";
import { partnerKey, serviceKeys, sessionKey } from "./tokens.js";
import * as w from "./world.js";

/** No deadline of the library may pass on a slow machine. */
const NEVER = "10m";
/** Small caches are quicker to set up, and now and then have to drop a caller. */
const ROOM = { max: 12 };

/** A service for each rule, with a unary method and a stream. */
const guarded = (() => {
  const types = { inputType: ".model.Ping", outputType: ".model.Ping" };
  const method = [
    { name: "Call", ...types },
    { name: "Stream", ...types, clientStreaming: true, serverStreaming: true },
  ];
  const service = w.RULE_NAMES.map((name) => ({ name, method }));
  const file = { name: "model.proto", package: "model", syntax: "proto3", messageType: [{ name: "Ping" }], service };
  return createFileRegistry(create(FileDescriptorProtoSchema, file), () => undefined);
})();
const serviceFor = (rule: w.RuleName) => guarded.getService(`model.${rule}`) as never;

/** `"ok"`, or the reason of a refusal. */
export type Outcome = sp.Reason | "ok";

/** The model does not tell an API key's reasons from a token's, nor a reuse from another revocation. */
export function reasonOf(error: unknown): sp.Reason {
  const { reason, metadata } = error as { reason?: string; metadata?: Headers };
  const given = reason ?? metadata?.get("sallyport-reason");
  if (!given) throw error;
  return given.replace("API_KEY", "TOKEN").replace("REUSED", "REVOKED") as sp.Reason;
}

export const outcomeOf = (work: Promise<unknown>): Promise<Outcome> => work.then(() => "ok", reasonOf);

export interface Stream {
  /** How the gate answered its opening. */
  readonly opened: Outcome;
  /** Why it ended, if it has. */
  readonly ended: sp.Reason | undefined;
  /** Sends a message, and says whether that got through. */
  ping(): Promise<Outcome>;
}

/** The application's code. */
export interface Callbacks {
  readonly login: sp.LoginCheck;
  readonly loadClaims: sp.SessionsOptions["loadClaims"];
}

function assemble(world: w.World, index: number, store: sp.Store, loadClaims: Callbacks["loadClaims"]) {
  const audience = w.AUDIENCES[index] as string;
  const clock = () => world.clock(index) * 1000;
  const timing = { clock, clockTolerance: `${w.TOLERANCE}s` } as const;
  const sessions = sp.createSessions({
    ...{ issuer: w.OURS, audience, keys: sessionKey.privateJwk, store, loadClaims, timeout: NEVER, ...timing },
    accessTtl: `${w.ACCESS_TTL}s`,
    refreshTtl: `${w.REFRESH_TTL}s`,
    refreshGrace: `${world.setup.grace ? w.GRACE : 0}s`,
  });
  const partner = sp.jwt({
    ...{ issuer: w.PARTNER, audience: "api", ceiling: w.PARTNER_CEILING, claims: { tenants: "tenants" }, ...timing },
    keys: `${w.PARTNER}/keys`,
    fetch: async () => Response.json({ keys: world.partnerKeys.map((key) => partnerKey(key).publicJwk) }),
    remoteKeys: { maxAge: `${w.KEY_SET_TTL}s`, maxStale: "0s", timeout: NEVER },
  });
  const self = { roles: w.SERVICE_ROLES };
  const front = { keys: serviceKeys.front.publicJwk, self, forUsers: true, ceiling: w.FRONT_CEILING };
  const jobs = { keys: serviceKeys.jobs.publicJwk, self };
  const services = sp.trustedServices({ audience, services: { front, jobs }, ...timing });
  const apiKeys = sp.createApiKeys({ store, clock });
  const accounts = sp.createAccounts({ store });
  const files = sp.claimMasks("perms");
  const ledger = sp.cachedMasks(
    async ({ identity: { issuer, subject } }) =>
      (await accounts.get({ issuer, subject }))?.roles.includes("admin") ? 1n : 0n,
    { store, ttl: NEVER, ...ROOM },
  );
  const masks: sp.PermissionProvider = (caller, resource, deadline) =>
    (resource === "files" ? files : ledger)(caller, resource, deadline);
  const gate = sp.createGate({
    authenticators: [sessions.authenticator, partner, apiKeys.authenticator, services],
    enrich: [accounts.enricher, sp.cachedRoles(({ identity }) => world.rolesIn(identity, identity.tenantId), ROOM)],
    masks: Object.assign(masks, { invalidate: ledger.invalidate }),
    groups: { claims: ["iam"] },
    roles: w.ROLES,
    rules: Object.fromEntries(w.RULE_NAMES.map((name) => [`/model.${name}/*`, w.RULES[name]])),
    tenantHeader: "x-tenant",
    logger: { debug() {}, info() {}, warn() {}, error() {} },
    ...{ store, cache: ROOM, timeout: NEVER, maxRevocationLag: NEVER },
  });
  const identityOf = (name: keyof typeof serviceKeys) =>
    sp.createServiceIdentity({ name, keys: serviceKeys[name].privateJwk, ttl: `${w.SERVICE_TTL}s`, clock });
  const identities = { front: identityOf("front"), jobs: identityOf("jobs") };
  return { gate, sessions, apiKeys, accounts, identities, clock };
}

export function startNode(world: w.World, index: number, store: sp.Store, { login, loadClaims }: Callbacks) {
  const parts = assemble(world, index, store, loadClaims);
  const { gate, sessions, clock } = parts;
  async function* stream(pings: AsyncIterable<unknown>) {
    yield {};
    yield* pings;
  }
  const routes = (router: ConnectRouter) => {
    authRoutes(gate, { sessions, login, limits: { perAccount: w.ATTEMPTS } })(router);
    for (const rule of w.RULE_NAMES) router.service(serviceFor(rule), { call: () => ({}), stream } as never);
  };
  const transport = createRouterTransport(protect(gate, routes), { router: { grpc: false, grpcWeb: false } });
  const clientFor = (rule: w.RuleName) =>
    createClient(serviceFor(rule), transport) as {
      call(ping: object, options: object): Promise<unknown>;
      stream(pings: AsyncIterable<object>, options: object): AsyncIterable<unknown>;
    };

  return {
    ...parts,
    auth: createClient(sp.AuthService, transport),
    call: (rule: w.RuleName, headers: Headers) => outcomeOf(clientFor(rule).call({}, { headers })),

    async open(rule: w.RuleName, headers: Headers): Promise<Stream> {
      const pings = createWritableIterable<object>();
      const answers = clientFor(rule).stream(pings, { headers })[Symbol.asyncIterator]();
      const send = () => void pings.write({}).catch(() => {});
      // A read is always under way, so that the stream's end is seen without sending anything.
      const read = () =>
        outcomeOf(answers.next()).then((outcome) => {
          if (outcome !== "ok") stream.ended = outcome;
          return outcome;
        });
      let next: Promise<Outcome>;
      const answer = async () => {
        const outcome = await next;
        if (outcome === "ok") next = read();
        return outcome;
      };
      const ping = () => {
        send();
        return answer();
      };
      const stream = { opened: "ok" as Outcome, ended: undefined as sp.Reason | undefined, ping };
      next = read();
      stream.opened = await answer();
      return stream;
    },

    /** A gate has no clock option, and reads the time for this before it waits for anything. */
    revoke(target: sp.RevocationTarget): Promise<void> {
      const { now } = Date;
      Date.now = clock;
      try {
        return gate.revoke(target);
      } finally {
        Date.now = now;
      }
    },
  };
}

export type Node = ReturnType<typeof startNode>;
