export { oidcLogin } from "./login.js";
export type { OidcLoginOptions } from "./options.js";
