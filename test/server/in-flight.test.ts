import { describe, expect, it, vi } from "vitest";
import { holdStream, protocols, served } from "./served.js";

describe.each(protocols)("a shutdown on $name", ({ clientOf }) => {
  it("ends each stream that is left, whichever others have gone before", async () => {
    const server = await served({ drainTimeout: "1ms" });
    const client = clientOf(server);
    const streams = [];
    for (let n = 0; n < 6; n++) {
      const controller = new AbortController();
      streams.push({ controller, ...(await holdStream(client, { signal: controller.signal })) });
    }
    for (const [count, gone] of [0, 5, 2].entries()) {
      streams[gone].controller.abort();
      await vi.waitFor(() => expect(server.logger.saying("request")).toHaveLength(count + 1), 5000);
    }
    await server.stop();
    for (const left of [1, 3, 4]) {
      expect((await streams[left].ended).metadata.get("sallyport-reason")).toBe("GATE_CLOSED");
    }
    expect(server.logger.saying("ended requests that outlasted the drain")).toMatchObject([{ requests: 3 }]);
  });
});
