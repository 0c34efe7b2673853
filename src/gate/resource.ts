import { checkOptions, parseText, parseTexts } from "../options/parse.js";

/** The gate as an OAuth protected resource (RFC 9728). */
export interface ResourceOptions {
  /** The URL that clients call, and ask their authorization server for a token for. */
  readonly url: string;
  /** The issuers that give out such tokens. */
  readonly authorizationServers: readonly string[];
}

export interface Resource {
  readonly metadataUrl: string;
  readonly metadataPath: string;
  readonly metadata: object;
}

function parseUrl(name: string, text: string): URL {
  const url = /^https?:\/\/[^\s"?#\\]+$/.test(parseText(name, text)) && URL.canParse(text) ? new URL(text) : undefined;
  if (url && !url.username && !url.password) return url;
  throw new TypeError(`${name} must be an http or https URL without a user, a query or a fragment`);
}

export function parseResource(options: ResourceOptions): Resource {
  checkOptions("resource", options, ["url", "authorizationServers"]);
  const { origin, pathname } = parseUrl("resource.url", options.url);
  const servers = parseTexts("resource.authorizationServers", options.authorizationServers);
  if (servers.length === 0) throw new TypeError("resource.authorizationServers must name an issuer");
  for (const server of servers) parseUrl("each of resource.authorizationServers", server);
  const metadataPath = `/.well-known/oauth-protected-resource${pathname === "/" ? "" : pathname}`;
  return {
    metadataPath,
    metadataUrl: origin + metadataPath,
    // Clients compare `resource` with their own URL to the letter, so it stays as it was written.
    metadata: { resource: options.url, authorization_servers: servers, bearer_methods_supported: ["header"] },
  };
}
