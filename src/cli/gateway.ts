import { toJson } from "@bufbuild/protobuf";
import { RuleSchema } from "../../gen/sallyport/v1/rule_pb.js";
import { type Command, columns, EXIT } from "./command.js";
import { requirePeers } from "./peers.js";
import { ruleText } from "./rule-text.js";

export const gateway: Command = {
  name: "gateway",
  summary: "Guard services in any language, as their gRPC proxy or as a proxy's auth service",
  options: {
    config: { value: "FILE", help: "The configuration, in YAML. Default: sallyport.yaml" },
    check: { help: "Check it, list who may call what, and stop" },
  },
  async run(args) {
    const path = args.one("config") ?? "sallyport.yaml";
    requirePeers("the gateway", "@grpc/grpc-js", "@connectrpc/connect", "@connectrpc/connect-node");
    const { checkGateway, startGateway } = await import("../gateway/config/gateway.js");
    if (args.has("check")) {
      const { routes, isShadow, warnings } = await checkGateway(path, process.env);
      const rows = routes.map((one) => ({
        name: one.name,
        who: ruleText(isShadow && !one.rule.public ? { ...one, rule: { ...one.rule, shadow: true } } : one),
        rule: toJson(RuleSchema, one.rule),
        source: one.source,
      }));
      const table = columns([["METHOD OR ROUTE", "WHO MAY CALL"], ...rows.map(({ name, who }) => [name, who])]);
      const lines = [...table, "", ...warnings.map((warning) => `Warning: ${warning}`), "The configuration is good."];
      return { exit: EXIT.ok, lines, json: { ok: true, routes: rows, warnings } };
    }
    const starting = startGateway(path, process.env);
    // From the start, since the signal would otherwise end the process.
    const onHangUp = () =>
      void starting.then(
        ({ reload }) => reload(),
        () => {},
      );
    process.on("SIGHUP", onHangUp);
    try {
      const { httpUrl, grpcAddress } = (await starting).server;
      return { exit: EXIT.ok, lines: [], json: { httpUrl, grpcAddress } };
    } catch (error) {
      process.off("SIGHUP", onHangUp);
      const { message } = error as Error;
      if (error instanceof TypeError || !message?.startsWith("cannot start")) throw error;
      return { exit: EXIT.unavailable, lines: [], problem: message, json: { error: message } };
    }
  },
};
