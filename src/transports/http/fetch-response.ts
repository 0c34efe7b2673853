// Follows the `Response` of a handler that the gate let run.
import type { Admission } from "../../gate/admission.js";
import { privateCacheControl } from "../refusal.js";
import { mustStayPrivate } from "./decide.js";
import { isEventStream, OpenRequest } from "./open-request.js";

/**
 * Whether a body is known to be there in full, and so needs no stream around it, which costs more than the gate does.
 * The standard has no way to ask. Hono's server for Node keeps such a body in its `cache`, and Node 20 in its `state`.
 * Any other is taken for a stream.
 */
function isWhole(response: Response): boolean {
  const keys = Object.getOwnPropertySymbols(response);
  const part = (name: string) => Reflect.get(response, keys.find(({ description }) => description === name) ?? "");
  const source = part("cache")?.[1] ?? part("state")?.body?.source;
  return typeof source === "string" || source instanceof Uint8Array;
}

function keepPrivate(response: Response): Response {
  const value = privateCacheControl(response.headers.get("cache-control"));
  try {
    response.headers.set("cache-control", value);
    return response;
  } catch {
    // The headers of a redirect, and of what `fetch` returned, cannot be changed.
    const copy = new Response(response.body, response);
    copy.headers.set("cache-control", value);
    return copy;
  }
}

export class OpenFetch extends OpenRequest {
  readonly #request: Request;

  constructor(admission: Admission, request: Request) {
    super(admission);
    this.#request = request;
  }

  protected listenForClose(): void {
    const { signal } = this.#request;
    if (signal.aborted) this.closed("left");
    else signal.addEventListener("abort", () => this.closed("left"), { once: true });
  }

  /** What to send for the handler's response. It throws the refusal of a stream that may no longer begin. */
  follow(given: Response): Response {
    const { admission } = this;
    const response = mustStayPrivate(admission) ? keepPrivate(given) : given;
    // Servers and routers drop the body of an answer to HEAD without a word to whatever is writing it.
    const isHead = admission.request.verb === "HEAD";
    if (isHead) this.closed("left");
    if (isHead || !admission.caller) return response;
    const body = isWhole(response) ? null : response.body;
    if (!body) {
      this.closed("answered");
      return response;
    }
    const isStream = isEventStream(response.headers.get("content-type"));
    const refusal = isStream && admission.checkStillValid(true);
    if (!refusal) return new Response(this.#cuttable(body, isStream), response);
    body.cancel(refusal).catch(() => {});
    throw refusal;
  }

  #cuttable(body: ReadableStream<Uint8Array>, isStream: boolean): ReadableStream<Uint8Array> {
    const reader = body.getReader();
    const read = () => reader.read();
    let isBegun = false;
    // At the first read, since a response that an outer handler drops would be watched for good.
    const begin = (controller: ReadableStreamDefaultController<Uint8Array>) => {
      isBegun = true;
      this.keepValid(isStream, (refusal) => {
        controller.error(refusal);
        reader.cancel(refusal).catch(() => {});
      });
    };
    return new ReadableStream(
      {
        pull: (controller) => {
          if (!isBegun) begin(controller);
          return this.admission.run(read).then(
            ({ done, value }) => {
              if (!done) return controller.enqueue(value);
              this.closed("answered");
              controller.close();
            },
            (error) => {
              this.closed("left");
              throw error;
            },
          );
        },
        cancel: (reason) => {
          this.closed("left");
          return reader.cancel(reason);
        },
      },
      { highWaterMark: 0 },
    );
  }
}
