// The keys of sallyport.yaml. This says what sort of value each takes; the library's own checks say the rest.
import { type DescMessage, ScalarType } from "@bufbuild/protobuf";
import { RuleSchema } from "../../../gen/sallyport/v1/rule_pb.js";
import {
  all,
  any,
  choice,
  either,
  type Fields,
  flag,
  integer,
  list,
  map,
  named,
  object,
  off,
  oneOf,
  oneOrList,
  type Shape,
  text,
} from "./shape.js";

const texts = named("texts", list(text));
const textOrTexts = named("textOrTexts", oneOrList(text));

function fromProto({ fields }: DescMessage): Shape {
  const shapeOf = ({ message, scalar }: (typeof fields)[0]) =>
    message ? fromProto(message) : scalar === ScalarType.BOOL ? flag : scalar === ScalarType.STRING ? text : integer;
  return object(
    Object.fromEntries(
      fields.map((one) => [one.localName, one.fieldKind === "list" ? oneOrList(shapeOf(one)) : shapeOf(one)]),
    ),
  );
}
const rule = named("rule", fromProto(RuleSchema));

const keys = named("keys", oneOrList(either(text, map(any))));
const keyOptions: Fields = {
  keys,
  remoteKeys: named("remoteKeys", object({ ...all(text, "timeout maxAge cooldown maxStale"), maxBytes: integer })),
  dangerouslyAllowHttp: flag,
};
const from = named("from", oneOrList(object({ ...all(text, "header prefix cookie query"), certificate: flag })));
const claimPath = either(text, texts);
const claim = named("claim", either(text, texts, { kind: "null" }, choice(all(list(claimPath), "firstOf allOf"))));
const held: Fields = { ...all(texts, "roles permissions scopes"), masks: map(text) };
const limit = named("limit", object({ ...held, ...all(texts, "selectors grants"), groups: flag }));
const authorization = named(
  "authorization",
  object({ ...held, selectors: map(text), ...all(list(any), "groups grants") }),
);
const CLAIMS =
  "subject email emailVerified displayName tenantId tenants roles permissions scopes selectors masks metadata tokenId sessionId issuedAt isService";
const mapping: Fields = {
  claims: named("claims", object(all(claim, CLAIMS))),
  require: named("require", list(object({ claim, oneOf: list(any) }, "claim", "oneOf"))),
  ceiling: limit,
};
const token: Fields = { ...mapping, from, clockTolerance: text };
const preset: Fields = { ...keyOptions, ...token, dangerouslyAcceptExpiredTokens: flag };
const client: Fields = {
  ...all(text, "issuer clientId clientSecret timeout"),
  authMethod: oneOf("client_secret_basic", "client_secret_post"),
};
const audience = textOrTexts;
const firebase = named(
  "firebase",
  object(
    {
      ...preset,
      projectId: text,
      tenants: either(oneOf("any"), texts),
      ...all(flag, "allowAnonymous dangerouslyAcceptEmulatorTokens"),
    },
    "projectId",
  ),
);
const service = object(
  { ...keyOptions, ...all(texts, "issuers tenants"), forUsers: flag, ceiling: limit, self: authorization },
  "keys",
);

const authenticator = choice({
  jwt: object(
    {
      ...preset,
      issuer: text,
      audience,
      signer: textOrTexts,
      ...all(texts, "issuerAliases algorithms types"),
      ...all(flag, "dangerouslyAcceptAnyAudience dangerouslyAcceptMissingIssuer"),
    },
    "issuer",
  ),
  auth0: object({ ...preset, domain: text, audience, organizations: texts }, "domain", "audience"),
  cognito: object({ ...preset, issuer: text, clientId: textOrTexts, audience }, "issuer", "clientId"),
  entra: object({ ...preset, tenants: texts, ...all(text, "clientId appIdUri") }, "tenants", "clientId"),
  firebase,
  firebaseSessionCookies: firebase,
  keycloak: object(
    { ...preset, ...all(text, "issuer clientId"), issuerAliases: texts, audience },
    "issuer",
    "clientId",
  ),
  okta: object({ ...preset, issuer: text, audience }, "issuer", "audience"),
  spiffe: object({ ...preset, trustDomain: text, audience }, "trustDomain", "audience", "keys"),
  introspection: object(
    {
      ...client,
      ...token,
      ...all(text, "endpoint cacheFor"),
      audience,
      maxBytes: integer,
      ...all(flag, "dangerouslyAllowHttp dangerouslyAcceptAnyAudience dangerouslyAcceptUntypedTokens"),
    },
    "issuer",
    "clientId",
    "clientSecret",
  ),
  apiKeys: object({ prefix: text, from }),
  clientCertificates: object({ trustDomain: text, names: map(authorization) }),
  signedGrants: object({ keyRing: either(text, map(any)), issuer: text, from, singleUse: flag }, "keyRing"),
  trustedServices: object(
    { ...all(text, "audience clockTolerance"), services: map(service), maxChain: integer, enrichUsers: flag },
    "audience",
    "services",
  ),
  dangerouslyAcceptFixedTokens: object(
    { tokens: { kind: "map", of: object({ identity: map(any), authorization }), hasSecretKeys: true }, from },
    "tokens",
  ),
});

const cookies = object({
  ...all(text, "accessName refreshName domain refreshPath"),
  sameSite: oneOf("lax", "strict", "none"),
  dangerouslyAllowHttp: flag,
});
const sessions = object(
  {
    ...all(text, "issuer accessTtl refreshTtl refreshGrace maxLifetime timeout clockTolerance"),
    audience,
    keys,
    from,
    maxRefreshes: integer,
    dangerouslyAllowLateRetry: flag,
    cookies: either(flag, cookies),
  },
  "issuer",
  "audience",
  "keys",
);
const login = named(
  "login",
  object(
    {
      ...client,
      ...keyOptions,
      ...all(text, "baseUrl path signedOutPage keepFor clockTolerance"),
      signInPage: either(text, off),
      scopes: texts,
      parameters: map(text),
      user: object({ ...mapping, roles: texts, subjectPrefix: text }),
    },
    "issuer",
    "clientId",
  ),
);

const tls = named(
  "tls",
  object({ ...all(text, "cert key passphrase clientCa"), requireClientCertificate: flag }, "cert", "key"),
);
const server = object({
  ...all(integer, "httpPort maxMessageBytes maxHeaderBytes maxStreams"),
  ...all(text, "host headerTimeout readTimeout writeTimeout idleTimeout shutdownDelay drainTimeout stopTimeout"),
  grpcPort: either(integer, off),
  tls,
  health: either(off, object(all(text, "timeout cacheFor"))),
  reflection: either(off, rule),
});
const behind: Fields = { descriptors: { kind: "bytes" }, services: texts, audience: text, narrow: limit };
const upstream = object(
  {
    ...behind,
    address: text,
    maxMessageBytes: integer,
    maxHeaderBytes: integer,
    tls: object(all(text, "ca cert key serverName")),
  },
  "descriptors",
  "services",
  "address",
  "audience",
);
const listener: Fields = { ...behind, port: integer, tls, ...all(text, "host signInPage") };

const redis = object({
  ...all(text, "host path username password name sentinelUsername sentinelPassword"),
  ...all(integer, "port db family"),
  ...all(map(any), "tls sentinelTLS"),
  sentinels: list(object({ host: text, port: integer }, "host", "port")),
  enableTLSForSentinelMode: flag,
});
const postgres = object(
  { ...all(text, "host user password database"), ...all(integer, "port max"), ssl: either(flag, map(any)) },
  "host",
);

/** Those of `createGate` that are passed on as they are. */
export const GATE_KEYS: Fields = {
  roles: map(object(all(texts, "permissions inherits"))),
  rules: map(rule),
  groups: object({ claims: texts, adminGroup: text }),
  resource: object({ url: text, authorizationServers: texts }, "url", "authorizationServers"),
  cache: object({ max: integer, ttl: text }),
  maxTokenBytes: integer,
  ...all(text, "tenantHeader timeout maxRevocationLag"),
  ...all(texts, "trustedOrigins trustedProxies"),
  ...all(flag, "adminOnly shadow allowEncodedSlashes dangerouslyFailOpen"),
};

export const CONFIGURATION: Shape = object(
  {
    server,
    authenticators: list(authenticator),
    ...GATE_KEYS,
    masks: object({ claim: text }),
    accounts: flag,
    sessions,
    login: oneOrList(login),
    store: object({
      redis: either(text, redis),
      postgres: either(text, postgres),
      redisCluster: texts,
      ...all(text, "namespace schema timeout"),
      replicas: integer,
    }),
    audit: object(
      {
        sinks: list(oneOf("log", "redis", "postgres")),
        ...all(integer, "queueSize maxEvents"),
        ...all(text, "timeout keepFor"),
      },
      "sinks",
    ),
    log: object({
      level: oneOf("debug", "info", "warn", "error", "silent"),
      format: oneOf("json", "text"),
      destination: text,
      fields: map(any),
      redact: texts,
    }),
    cors: object(
      { origins: either(oneOf("*"), texts), credentials: flag, maxAge: text, ...all(texts, "headers exposedHeaders") },
      "origins",
    ),
    identity: object({ name: text, keys, ttl: text }, "name", "keys"),
    upstreams: list(upstream),
    forwardAuth: object({ ...listener, proxy: oneOf("nginx", "caddy", "traefik") }, "proxy", "port", "audience"),
    extAuthz: object({ ...listener, dangerouslyTrustPeerCertificate: flag }, "port", "audience"),
  },
  "identity",
);
