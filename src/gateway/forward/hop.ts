import type { Metadata } from "@grpc/grpc-js";
import type { Call } from "../../model/call.js";
import type { MaybePromise } from "../../model/deadline.js";
import type { Upstream } from "./upstream.js";

/** What both relays need of one `forward`. */
export interface Hop {
  readonly upstream: Upstream;
  metadataFor(call: Call, sent: Record<string, readonly (string | Buffer)[]>): MaybePromise<Metadata>;
}
