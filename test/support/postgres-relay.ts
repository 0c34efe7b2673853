import { once } from "node:events";
import { connect, createServer } from "node:net";
import { onTestFinished } from "vitest";

const host = "127.0.0.1";

/**
 * A pool whose connections pass through a relay until the test ends. `holdFrom` keeps back what each connection sends,
 * starting with the first packet that holds the text, and `deliver` lets it through, even if its sender has left.
 */
export async function relayedPool(server, options) {
  const url = new URL(server.url);
  let { port } = server;
  const links = new Set();
  let trigger;
  let refusing = false;
  const relay = createServer({ noDelay: true }, (near) => {
    if (refusing) return near.destroy();
    const far = connect({ host, port, noDelay: true });
    const link = { near, far, held: [] };
    links.add(link);
    near.on("data", (data) => {
      if (link.held.length > 0 || (trigger !== undefined && data.includes(trigger))) link.held.push(data);
      else far.write(data);
    });
    far.on("data", (data) => near.write(data));
    near.on("error", () => {}).on("close", () => link.held.length > 0 || far.end());
    far.on("error", () => {}).on("close", () => links.delete(link) && near.destroy());
  });
  await once(relay.listen(0, host), "listening");
  url.host = `${host}:${relay.address().port}`;
  const cut = () => {
    refusing = true;
    for (const { far } of links) far.destroy();
  };
  onTestFinished(() => {
    cut();
    relay.close();
  });
  return {
    pool: server.pool({ connectionString: url.href, ...options }),
    cut,
    /** Stands for an address that follows the primary. */
    moveTo(other) {
      cut();
      [port, refusing] = [other.port, false];
    },
    isHolding: () => [...links].some(({ held }) => held.length > 0),
    holdFrom(text) {
      trigger = text;
    },
    /** Ends a cut or a hold. Resolves once the server has answered what was held. */
    async deliver() {
      [trigger, refusing] = [undefined, false];
      const answers = [...links].map(async ({ near, far, held }) => {
        if (held.length === 0) return;
        far.write(Buffer.concat(held.splice(0)));
        await new Promise((resolve) => far.once("data", resolve).once("close", resolve));
        if (near.destroyed) far.end();
      });
      await Promise.all(answers);
    },
  };
}
