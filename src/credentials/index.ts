export { type ClientCertificatesOptions, clientCertificates } from "./certificates.js";
export type { ClaimMapping, ClaimSource, RequiredClaim } from "./claims.js";
export { dangerouslyAcceptFixedTokens, type FixedTokensOptions } from "./development.js";
export { type SignedGrantsOptions, signedGrants } from "./grants/authenticator.js";
export { issueGrant, verifyGrant } from "./grants/format.js";
export {
  type GrantKeyRing,
  type GrantSigningKey,
  type GrantVerificationKey,
  generateGrantKey,
  validateGrantKeyRing,
  validateGrantSigningKey,
} from "./grants/keys.js";
export { type IntrospectionOptions, introspection } from "./introspection.js";
export { jwt } from "./jwt.js";
export type { JwtOptions } from "./jwt-options.js";
export { type Auth0Options, auth0 } from "./providers/auth0.js";
export { type CognitoOptions, cognito } from "./providers/cognito.js";
export { type EntraOptions, entra } from "./providers/entra.js";
export { type FirebaseOptions, firebase, firebaseSessionCookies } from "./providers/firebase.js";
export { type KeycloakOptions, keycloak } from "./providers/keycloak.js";
export { type OktaOptions, okta } from "./providers/okta.js";
export { type SpiffeOptions, spiffe } from "./providers/spiffe.js";
