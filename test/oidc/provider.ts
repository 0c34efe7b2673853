// A real oidc-provider on loopback. It goes by "localhost", so that a browser takes it for another site.
import { createPrivateKey, randomUUID } from "node:crypto";
import { SignJWT } from "jose";
import Provider from "oidc-provider";
import { generateKey } from "sallyport";
import { seconds } from "../support/issuer.js";
import { serveHttp } from "../support/sockets.js";

export const clientId = "shop";
export const clientSecret = "a secret+with/odd%signs-0123456789abcdef";
export const LOGOUT_EVENT = { "http://schemas.openid.net/event/backchannel-logout": {} };
const key = generateKey("RS256");
const page = (context, body) => Object.assign(context, { type: "html", body: `<!doctype html>${body}` });

function configuration(clients, features) {
  const ttl = Object.fromEntries(
    ["AccessToken", "Grant", "IdToken", "Interaction", "Session"].map((one) => [one, 600]),
  );
  return {
    clients,
    ttl,
    jwks: { keys: [key.privateJwk] },
    cookies: { keys: ["test"] },
    claims: { email: ["email"] },
    conformIdTokenClaims: false,
    findAccount: (_context, sub) => ({ accountId: sub, claims: () => ({ sub, email: `${sub}@example.com` }) }),
    renderError: (context, { error }) => page(context, error),
    // Its own refuses to call loopback.
    fetch: (url, { dispatcher: _, ...init }) => fetch(url, init),
    features: {
      devInteractions: { enabled: false },
      backchannelLogout: { enabled: true },
      rpInitiatedLogout: {
        logoutSource: (context, form) =>
          page(context, `${form}<button form="op.logoutForm" name="logout" value="yes">Sign out</button>`),
        postLogoutSuccessSource: (context) => page(context, "Signed out"),
      },
      ...features,
    },
  };
}

/** Its login page has a link for each user, and one to decline. */
async function interact(provider, request, response) {
  const { params, session } = await provider.interactionDetails(request, response);
  const choice = new URL(request.url, "http://provider").searchParams.get("as") ?? session?.accountId;
  const links = ["ada", "bob", "nobody"].map((name) => `<a href="?as=${name}">${name}</a>`);
  if (!choice) return response.setHeader("content-type", "text/html").end(links.join(" "));
  if (choice === "nobody") return provider.interactionFinished(request, response, { error: "access_denied" });
  const grant = new provider.Grant({ accountId: choice, clientId: params.client_id });
  grant.addOIDCScope(params.scope);
  if (params.resource) grant.addResourceScope(params.resource, "");
  const result = { login: { accountId: choice }, consent: { grantId: await grant.save() } };
  await provider.interactionFinished(request, response, result);
}

/** `register` tells it of a service. Set `isDown` to have it drop every connection. */
export async function startProvider() {
  let handle;
  const self = { isDown: false, requests: [] };
  const url = await serveHttp((request, response) => {
    if (self.isDown) return request.socket.destroy();
    self.requests.push(request.url.split("?")[0]);
    handle(request, response);
  });
  const issuer = url.replace("127.0.0.1", "localhost");
  return Object.assign(self, {
    issuer,
    register(baseUrl, { path = "/auth", backChannel = baseUrl, client, features } = {}) {
      const metadata = {
        client_id: clientId,
        client_secret: clientSecret,
        redirect_uris: [`${baseUrl}${path}/callback`],
        post_logout_redirect_uris: [`${baseUrl}/`, `${baseUrl}/public`],
        backchannel_logout_uri: `${backChannel}${path}/backchannel-logout`,
        backchannel_logout_session_required: true,
        ...client,
      };
      const provider = new Provider(issuer, configuration([metadata], features));
      const serve = provider.callback();
      handle = (request, response) =>
        request.url.startsWith("/interaction/") ? interact(provider, request, response) : serve(request, response);
    },
    /** Signs as the provider does. A claim set to undefined is left out. */
    sign: (claims, { privateKey = key.privateKey, ...header } = {}) =>
      new SignJWT({ iss: issuer, aud: clientId, iat: seconds(), exp: seconds() + 120, jti: randomUUID(), ...claims })
        .setProtectedHeader({ alg: "RS256", kid: key.publicJwk.kid, ...header })
        .sign(createPrivateKey(privateKey)),
    logoutToken: (claims, header) => self.sign({ events: LOGOUT_EVENT, ...claims }, { typ: "logout+jwt", ...header }),
  });
}
