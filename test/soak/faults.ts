// Each fault strikes, lasts longer than the bound that it tests, and repairs what it broke.
import { setTimeout as sleep } from "node:timers/promises";
import { generateKey } from "sallyport";
import { NODES, OTHER_FAULTS, REMOTE, STEADY, STORE_FAULTS } from "./history.js";

/** The faults that are the same on every store. */
export function commonFaults({ keyServer, nodes, witness, random, now }) {
  const publish = () => keyServer.published.push(generateKey()) && keyServer.published.at(-1);
  return {
    async partition() {
      const node = REMOTE;
      let start;
      await witness.signOutBehind(node, () => {
        nodes[node].link.cut();
        start = now();
      });
      nodes[node].link.mend();
      return { node, start };
    },
    // The issuer changes its key while nobody can fetch it, so a good token cannot be told from a forged one.
    async "key outage"() {
      keyServer.state = random.pick(["silent", "resetting"]);
      await sleep(1100);
      keyServer.signing = publish();
      await Promise.all([witness.showNewToken(), sleep(1200)]);
      keyServer.state = "up";
    },
    async "key rotation"() {
      const next = publish();
      await sleep(1100);
      keyServer.signing = next;
      await witness.showNewToken();
      const [oldest] = keyServer.published.splice(0, 1);
      return { withdrawn: { kid: oldest.publicJwk.kid, at: now() } };
    },
    async "node restart"(beside) {
      const node = random.pick(NODES.filter((one) => one !== STEADY && (one !== REMOTE || beside !== "partition")));
      await sleep(random.below(1000));
      await nodes[node].kill();
      await nodes[node].start();
      return { node };
    },
  };
}

/** Pairs of faults that strike together. The first rounds hold one of each kind that a run must have. */
export function* schedule(random, store, variants) {
  const others = [];
  for (;;) {
    const kinds = STORE_FAULTS[store].map((kind) => random.shuffle(variants.filter((name) => name.startsWith(kind))));
    for (const fault of [...random.shuffle(kinds.map(([first]) => first)), ...kinds.flatMap((all) => all.slice(1))]) {
      if (others.length === 0) others.push(...random.shuffle(OTHER_FAULTS));
      yield [fault, others.pop()];
    }
  }
}
