export { AuthService, type LoginRequest, type Session } from "../gen/sallyport/v1/auth_service_pb.js";
export type { Account, ApiKey } from "../gen/sallyport/v1/directory_pb.js";
export {
  type Authorization,
  CallerKind,
  type Grant,
  type Identity,
  type TokenPair,
} from "../gen/sallyport/v1/identity_pb.js";
export type { Rule } from "../gen/sallyport/v1/rule_pb.js";
export * from "./audit/index.js";
export * from "./credentials/index.js";
export { type AccountInit, type Accounts, createAccounts } from "./directory/accounts.js";
export { type ApiKeys, type ApiKeysOptions, createApiKeys, type NewApiKey } from "./directory/api-keys.js";
export { cachedMasks } from "./directory/cached-masks.js";
export { cachedRoles } from "./directory/cached-roles.js";
export type { Explanation } from "./gate/explain.js";
export { createGate, type Gate, type GateStats } from "./gate/gate.js";
export type { GateOptions } from "./gate/options.js";
export type { RevocationTarget } from "./gate/revoke.js";
export type { KeyInput } from "./keys/parse.js";
export { type GeneratedKey, generateKey, type Jwks, type KeyAlgorithm, randomToken } from "./keys/signer.js";
export type {
  Authenticator,
  CredentialSource,
  Enricher,
  Enrichment,
  GateContext,
  Standing,
  Verified,
} from "./model/authenticator.js";
export type { AuthorizationLimit } from "./model/authorization-limit.js";
export { currentCaller, requireCaller } from "./model/call.js";
export type { AuthorizationInit, Caller, Claims, IdentityInit } from "./model/caller.js";
export type { Deadline } from "./model/deadline.js";
export { type AuthCode, AuthError, type Reason } from "./model/errors.js";
export type { Logger } from "./model/logger.js";
export type {
  Follower,
  InvalidationScope,
  LimitStore,
  RecordStore,
  RecordWrite,
  Revocation,
  RevocationStore,
  SessionStore,
  SessionView,
  Store,
  StoredSession,
} from "./model/store.js";
export type { Clock, Duration } from "./options/parse.js";
export type { Check, PermissionProvider } from "./policy/clause.js";
export { type GroupTree, parseGroups } from "./policy/group-tree.js";
export { memberIds } from "./policy/groups.js";
export { chainMasks, claimMasks } from "./policy/masks.js";
export { isPermitted } from "./policy/permits.js";
export type { RoleDefinition } from "./policy/roles.js";
export type { RuleInit } from "./policy/rule.js";
export { callAs, type Principal } from "./propagation/call-as.js";
export { type ServiceFetchOptions, serviceFetch } from "./propagation/service-fetch.js";
export {
  createServiceIdentity,
  type HopOptions,
  type ServiceIdentity,
  type ServiceIdentityOptions,
} from "./propagation/service-identity.js";
export { type TrustedService, type TrustedServicesOptions, trustedServices } from "./propagation/trusted-services.js";
export type { LoginLimits } from "./sessions/attempts.js";
export type { CookieOptions } from "./sessions/cookies.js";
export type { LoginCheck } from "./sessions/login.js";
export type { SessionClaims, SessionsOptions, SessionUser } from "./sessions/options.js";
export { createSessions, type Sessions } from "./sessions/sessions.js";
export { memoryStore } from "./stores/memory.js";
