// Writes gateway.schema.json from the shapes that the gateway checks a file by. It needs tsx.
import { writeFileSync } from "node:fs";
import { CONFIGURATION } from "../src/gateway/config/keys.js";
import { toJsonSchema } from "../src/gateway/config/shape.js";

writeFileSync("gateway.schema.json", `${JSON.stringify(toJsonSchema(CONFIGURATION), null, 1)}\n`);
