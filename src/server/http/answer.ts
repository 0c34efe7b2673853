import { ConnectError } from "@connectrpc/connect";
import { AuthError } from "../../model/errors.js";
import type { Logger } from "../../model/logger.js";
import { admissionOfRequest, callerOf, refuse as refuseUnhandled, sendJson } from "../../transports/http/middleware.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { isAbort, isAnswer, masked } from "../codes.js";
import { reportFailure } from "../layers/on-http.js";
import { currentRequestId } from "../logging/context.js";
import { failureFields } from "../logging/failure.js";
import { BadRequest, languagesOf, readJson, readQuery, type SchemaIssue } from "./input.js";
import { describeConnectError, type ErrorBody, isCommitted, sendError, sendErrorBody } from "./respond.js";
import type { HttpRoute } from "./route.js";

/** A message that is about to be sent: an error's, or that of one failing field. */
export interface Problem {
  readonly code: string;
  readonly message: string;
  /** Such as `items.0.quantity`. */
  readonly field?: string;
  /** The schema's own account of the field. */
  readonly issue?: SchemaIssue;
}

/** Gives a message in one of the client's languages, which come best first, or `undefined` to keep it as it is. */
export type Translate = (problem: Problem, languages: readonly string[]) => string | undefined;

export interface AnswerSettings {
  readonly maxBodyBytes: number;
  readonly statuses: ReadonlyMap<unknown, number>;
  readonly translate: Translate | undefined;
  readonly logger: Logger;
}

/** Each item of a long list can fail, and the report would be many times the size of the request. */
const MAX_FIELDS = 1000;
/** A long key of the client's comes again in the name of every field below it. */
const MAX_REPORT_LENGTH = 1024 * 1024;
const INVALID = "invalid_argument";

/** Validates all three parts, so that one answer names every failing field. */
async function validate({ options }: HttpRoute, input: Record<"params" | "query" | "body", unknown>) {
  let failures: { in: string; issue: SchemaIssue }[] | undefined;
  for (const part of ["params", "query", "body"] as const) {
    const result = await options[part]?.["~standard"].validate(input[part]);
    if (result?.issues) failures = (failures ?? []).concat(result.issues.map((issue) => ({ in: part, issue })));
    else if (result) input[part] = result.value;
  }
  return failures;
}

function fieldOf({ path = [] }: SchemaIssue): string {
  return path.map((step) => String(typeof step === "object" ? step.key : step)).join(".");
}

/** The first failing fields, as many as a report has room for. */
function listFields(failures: readonly { in: string; issue: SchemaIssue }[], say: (problem: Problem) => string) {
  const fields: { in: string; field: string; message: string }[] = [];
  let length = 0;
  for (const { in: part, issue } of failures) {
    if (fields.length === MAX_FIELDS || length >= MAX_REPORT_LENGTH) break;
    const field = fieldOf(issue);
    const message = say({ code: INVALID, message: issue.message, field, issue });
    fields.push({ in: part, field, message });
    length += field.length + message.length;
  }
  return fields;
}

/** The answer that an error stands for, unless it is a failure. */
function describe(error: unknown, { statuses }: AnswerSettings): [number, ErrorBody] | undefined {
  if (error instanceof BadRequest) return [error.status, { code: error.code, message: error.message }];
  if (error instanceof ConnectError) {
    const [status, body] = describeConnectError(error);
    return isAnswer(error) ? [statuses.get(body.code) ?? status, body] : undefined;
  }
  if (!(error instanceof Error && "code" in error)) return undefined;
  const status = statuses.get(error.code);
  return status === undefined ? undefined : [status, { code: String(error.code), message: error.message }];
}

/** Serves a request that the gate has let in. It never rejects. */
export async function answer(
  route: HttpRoute,
  params: Record<string, string>,
  request: NodeRequest,
  response: NodeResponse,
  settings: AnswerSettings,
): Promise<void> {
  const controller = new AbortController();
  response.once("close", () => response.writableEnded || controller.abort());
  let languages: string[] | undefined;
  const say = (problem: Problem) => {
    languages ??= languagesOf(request);
    return settings.translate?.(problem, languages) ?? problem.message;
  };
  const refuse = (status: number, body: ErrorBody, more?: object) =>
    sendErrorBody(response, status, { ...body, message: say(body), ...more });

  /** A client can hold its body back for as long as it likes, and a schema may wait too. */
  async function isRefusedByNow(): Promise<boolean> {
    const refusal = await admissionOfRequest(request).confirm();
    if (refusal && !isCommitted(response)) refuseUnhandled(response, refusal, false);
    return refusal !== undefined;
  }

  async function run(): Promise<void> {
    const body = route.options.body && (await readJson(request, settings.maxBodyBytes));
    if (route.options.body && (await isRefusedByNow())) return;
    const input = { params, query: readQuery(request), body };
    const failures = await validate(route, input);
    if (await isRefusedByNow()) return;
    if (failures) {
      const fields = listFields(failures, say);
      const omitted = failures.length - fields.length || undefined;
      const status = settings.statuses.get(INVALID) ?? 400;
      return refuse(status, { code: INVALID, message: "the request is not valid" }, { fields, omitted });
    }
    const { signal } = controller;
    const result = await route.handler({ ...input, caller: callerOf(request), signal, request, response });
    if (route.raw || isCommitted(response)) return;
    const { status = result === undefined ? 204 : 200 } = route.options;
    if (result !== undefined && status !== 204) return sendJson(response, status, result);
    response.statusCode = status;
    response.end();
  }

  try {
    await run().catch((error) => {
      if (error instanceof AuthError && isAnswer(error)) return sendError(response, error);
      const described = error instanceof AuthError ? undefined : describe(error, settings);
      if (described) refuse(...described);
      else if (!isAbort(error, controller.signal)) throw error;
    });
  } catch (error) {
    if (!reportFailure(response, error)) {
      settings.logger.error(
        { method: route.key, requestId: currentRequestId(), ...failureFields(error) },
        "handler failed",
      );
    }
    sendError(response, masked(error));
  }
}
