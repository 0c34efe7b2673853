// Stands in for a team's Keycloak or Auth0: oidc-provider on loopback, which lets anyone pick a demo account.
import { once } from "node:events";
import { createServer, type IncomingMessage, type RequestListener, type ServerResponse } from "node:http";
import type { AddressInfo } from "node:net";
import type Provider from "oidc-provider";
import { generateKey, randomToken } from "sallyport";
import { DEMO_ACCOUNTS } from "./accounts.js";

const page = (body: string) =>
  `<!doctype html><html lang="en"><title>Demo provider</title><link rel="icon" href="data:,">
<body style="font: 16px/2 system-ui; max-width: 30rem; margin: 3rem auto"><h1>Demo provider</h1>${body}</html>`;

const show = (context: object, body: string) => void Object.assign(context, { type: "html", body: page(body) });

async function interact(provider: Provider, request: IncomingMessage, response: ServerResponse) {
  const { params } = await provider.interactionDetails(request, response);
  const accountId = new URL(request.url ?? "", provider.issuer).searchParams.get("account");
  if (accountId === null) {
    const buttons = DEMO_ACCOUNTS.map((name) => `<button name="account" value="${name}">${name}</button>`).join(" ");
    const form = `<form><p>Sign in to the shop as<p>${buttons}<p><button name="account">Decline</button></form>`;
    return void response.setHeader("content-type", "text/html").end(page(form));
  }
  if (!DEMO_ACCOUNTS.includes(accountId))
    return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId, clientId: `${params.client_id}` });
  grant.addOIDCScope(`${params.scope}`);
  await provider.interactionFinished(request, response, {
    login: { accountId },
    consent: { grantId: await grant.save() },
  });
}

type Registration = Record<"issuer" | "clientId" | "clientSecret" | "baseUrl", string>;

async function createListener({ issuer, clientId, clientSecret, baseUrl }: Registration): Promise<RequestListener> {
  const { default: Provider } = await import("oidc-provider");
  const provider = new Provider(issuer, {
    clients: [
      {
        client_id: clientId,
        client_secret: clientSecret,
        redirect_uris: [`${baseUrl}/auth/callback`],
        post_logout_redirect_uris: [`${baseUrl}/`],
        backchannel_logout_uri: `${baseUrl}/auth/backchannel-logout`,
        backchannel_logout_session_required: true,
      },
    ],
    jwks: { keys: [generateKey("RS256").privateJwk] },
    cookies: { keys: [randomToken()] },
    ttl: { AccessToken: 300, IdToken: 300, Interaction: 900, Grant: 86_400, Session: 86_400 },
    findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub }) }),
    renderError: (context) => show(context, "<p>That request is wrong, or too old."),
    // Its own refuses to call loopback, where the shop's back channel is.
    fetch: (url, init) => fetch(url, { ...init, dispatcher: undefined } as RequestInit),
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      rpInitiatedLogout: {
        logoutSource: (context, form) =>
          show(context, `${form}<button form="op.logoutForm" name="logout" value="yes">Sign out here</button>`),
        postLogoutSuccessSource: (context) => show(context, "<p>You are signed out."),
      },
    },
  });
  const serve = provider.callback();
  return (request, response) => {
    if (!request.url?.startsWith("/interaction/")) serve(request, response);
    else interact(provider, request, response).catch(() => response.writeHead(303, { location: baseUrl }).end());
  };
}

/** Starts a provider that knows the shop at `baseUrl`, and gives what `oidcLogin` needs to know of it. */
export async function startProvider(baseUrl: string): Promise<Registration> {
  const server = createServer().listen(0, "127.0.0.1").unref();
  await once(server, "listening");
  const issuer = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  const registration = { issuer, clientId: "shop", clientSecret: randomToken(), baseUrl };
  // On first use, since it warns that it keeps everything in memory.
  let listener: Promise<RequestListener> | undefined;
  server.on("request", async (request, response) => {
    listener ??= createListener(registration);
    (await listener)(request, response);
  });
  return registration;
}
