import { createClient } from "@connectrpc/connect";
import { AuthService } from "sallyport";
import { authRoutes } from "sallyport/connect";
import { bearer, recordingLogger } from "./issuer.js";
import { sessionNode } from "./sessions.js";
import { refusalOf, routeServers } from "./transports.js";

/** A node that serves `AuthService`. Its `logIn` gives a refusal's reason, or "ok" if the token that it got works. */
export async function loginNode(store, login, { limits, options, logger = recordingLogger() } = {}) {
  const { gate, sessions } = await sessionNode(store, options, { logger });
  const routes = authRoutes(gate, { sessions, login, limits });
  const client = createClient(AuthService, await routeServers[0].serve(gate, [AuthService], routes));
  const logIn = (request) =>
    client
      .login({ username: "ada", password: "right", ...request })
      .then(({ tokens }) => client.whoAmI({}, { headers: bearer(tokens.accessToken) }))
      .then(
        () => "ok",
        (error) => refusalOf(error).reason,
      );
  return { gate, sessions, logIn };
}
