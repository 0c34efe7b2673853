import { ConnectError, createClient } from "@connectrpc/connect";
import { createConnectTransport } from "@connectrpc/connect-web";
import { createClientSession, type SessionState } from "sallyport/client";
import { DEMO_ACCOUNTS, DEMO_PASSWORD, DEMO_TENANT } from "../accounts.js";
import { type Order, OrderService } from "../gen/shop/v1/shop_pb.js";

const session = createClientSession({ baseUrl: "/", cookies: true });
const orders = createClient(
  OrderService,
  createConnectTransport({ baseUrl: "/", interceptors: [session.interceptor] }),
);

const element = <T extends HTMLElement>(id: string) => document.getElementById(id) as T;
const account = element<HTMLSelectElement>("account");
const watchButton = element<HTMLButtonElement>("watch");

function show(target: HTMLElement, text: string, style = "") {
  target.textContent = text;
  target.className = style;
}

function explain(error: unknown) {
  const { metadata, rawMessage } = ConnectError.from(error);
  const reason = metadata.get("sallyport-reason");
  return reason ? `${reason}: ${rawMessage}` : rawMessage;
}

async function fetchJson(path: string, method = "GET") {
  const response = await session.fetch(path, { method });
  const body = await response.json();
  if (!response.ok) throw new ConnectError(body.message, undefined, response.headers);
  return body;
}

const showFailure = (error: unknown) => show(element("who"), explain(error), "refused");

async function showSession(state: SessionState, reason?: string) {
  const me = state === "signed-in" ? await fetchJson("/me") : undefined;
  if (state !== session.state) return;
  const ended = reason && reason !== "CREDENTIAL_MISSING" ? `Signed out: ${reason}` : "Signed out";
  show(element("who"), me ? `Signed in as ${me.subject}, of tenant ${me.tenantId}` : ended);
  show(element("permissions"), me ? `Permissions: ${me.permissions.join(", ")}` : "", "note");
  element("sign-in").hidden = me !== undefined;
  element("sign-out").hidden = me === undefined;
}

function addCall(label: string, rule: string, call: () => Promise<string>) {
  const button = element("actions").appendChild(document.createElement("button"));
  button.textContent = label;
  button.onclick = async () => {
    const [result, answer] = await call().then(
      (text) => ["allowed", text] as const,
      (error) => ["refused", explain(error)] as const,
    );
    const row = element<HTMLTableSectionElement>("calls").insertRow(0);
    for (const text of [label, rule, result, answer]) show(row.insertCell(), text, text === result ? result : "");
  };
}

async function watch() {
  watchButton.disabled = true;
  try {
    for await (const { tick, openOrders } of orders.watchOrders({})) {
      show(element("stream"), `${openOrders} open orders, update ${tick}`, "allowed");
    }
  } catch (error) {
    // A stream ends with its access token. By now the session has the next one, if there is one to be had.
    if (explain(error).startsWith("TOKEN_EXPIRED") && session.state === "signed-in") return watch();
    show(element("stream"), `Ended. ${explain(error)}`, "refused");
  }
  watchButton.disabled = false;
}

const describe = ({ order }: { order?: Order }) => `${order?.item}, ${order?.cancelled ? "cancelled" : "open"}`;
const count = ({ openOrders }: { openOrders: number }) => `${openOrders} open orders`;
const own = { tenantId: DEMO_TENANT, id: "1" };
const foreign = { tenantId: "south", id: "4" };

addCall("Read an order", "orders:read, own tenant", () => orders.getOrder(own).then(describe));
addCall("Read another tenant's", "orders:read, own tenant", () => orders.getOrder(foreign).then(describe));
addCall("Cancel an order", "orders:write, own tenant", () => orders.cancelOrder(own).then(describe));
addCall("See the report", "reports:read", () => fetchJson("/report").then(count));
addCall("Reopen all orders", "orders:reopen", () => fetchJson("/orders/reopen", "POST").then(count));

account.append(...DEMO_ACCOUNTS.map((name) => new Option(name)));
element("sign-in").onsubmit = (event) => {
  event.preventDefault();
  session.login({ username: account.value, password: DEMO_PASSWORD }).catch(showFailure);
};
element("provider").onclick = () => session.loginWithProvider();
// After a sign-in with a password, this only comes back to the page.
element("sign-out").onclick = () => session.logoutWithProvider().catch(showFailure);
watchButton.onclick = watch;

session.subscribe((state, reason) => showSession(state, reason).catch(showFailure));
session.refresh().catch(showFailure);
