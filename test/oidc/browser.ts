// As much of a browser as a sign-in needs: cookies by host, redirects, and the headers that say what a request is for.
import { parseSetCookie } from "cookie";
import { rawRequest } from "../support/sockets.js";

const NAVIGATION = { accept: "text/html", "sec-fetch-dest": "document", "sec-fetch-mode": "navigate" };
export const FROM_SCRIPT = { accept: "*/*", "sec-fetch-dest": "empty", "sec-fetch-mode": "cors" };
export const FORM = { "content-type": "application/x-www-form-urlencoded" };

/** `route` says where a URL's requests really go, as a proxy would. */
export function newBrowser(route = (url) => url.origin) {
  const jars = new Map();
  const jarOf = (url) => {
    const { hostname } = new URL(url);
    return jars.get(hostname) ?? jars.set(hostname, new Map()).get(hostname);
  };
  const browser = {
    /** Every answer so far. */
    seen: [],
    cookies: (url) => Object.fromEntries([...jarOf(url).values()].map(({ name, value }) => [name, value])),
    forget(url, pattern) {
      for (const key of jarOf(url).keys()) if (pattern.test(key)) jarOf(url).delete(key);
    },
    /** One request. */
    async send(target, { headers, ...options } = {}) {
      const url = new URL(target);
      const jar = jarOf(url);
      const sent = [...jar.values()].filter(({ path = "/" }) => url.pathname.startsWith(path));
      const cookie = sent.map(({ name, value }) => `${name}=${value}`).join("; ");
      const all = Object.entries({ ...NAVIGATION, cookie, ...headers }).filter(([, value]) => value);
      const answer = await rawRequest(route(url), url.pathname + url.search, {
        ...options,
        headers: Object.fromEntries(all),
      });
      for (const line of answer.headers["set-cookie"] ?? []) {
        const one = parseSetCookie(line, { decode: (value) => value });
        if (one.value) jar.set(`${one.name} ${one.path}`, one);
        else jar.delete(`${one.name} ${one.path}`);
      }
      const location = answer.headers.location && new URL(answer.headers.location, url).href;
      browser.seen.push({ ...answer, url: url.href, location, reason: answer.headers["sallyport-reason"] });
      return browser.seen.at(-1);
    },
    /** Follows redirects, and picks `as` on the provider's page. It stops before a URL that holds `until`. */
    async go(target, { as = "ada", until, ...first } = {}) {
      let url = target;
      for (let hop = 0; hop < 20; hop++) {
        if (until && url.includes(until)) return { url };
        const answer = await browser.send(url, hop === 0 ? first : {});
        url = answer.location ?? (answer.text.includes('href="?as=') && `${url}?as=${as}`);
        if (!url) return answer;
      }
      throw new Error("too many redirects");
    },
    /** Presses the button on the provider's logout page. */
    confirm({ text }) {
      const [, action, xsrf] = /action="([^"]+)".*name="xsrf" value="([^"]+)"/s.exec(text);
      return browser.go(action, { method: "POST", headers: FORM, body: `xsrf=${xsrf}&logout=yes` });
    },
  };
  return browser;
}
