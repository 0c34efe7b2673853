import { ConnectError } from "@connectrpc/connect";
import { AuthError } from "../../model/errors.js";
import type { Logger } from "../../model/logger.js";
import { guarded } from "../../transports/context.js";
import { refusalAnswer, sendAnswer, sendJson } from "../../transports/http/answer.js";
import { callerOf, openRequestOf } from "../../transports/http/open-request.js";
import { BadRequest } from "../../transports/http/read-body.js";
import type { NodeRequest, NodeResponse } from "../../transports/node-request.js";
import { isAbort, isAnswer } from "../codes.js";
import { reportFailure, sendFailure } from "../layers/on-http.js";
import { currentRequestId } from "../logging/context.js";
import { failureFields } from "../logging/failure.js";
import { errorFieldsOf } from "./error-fields.js";
import { parseLanguages, readJson, readQuery } from "./input.js";
import { describeConnectError, type ErrorBody, isCommitted, sendError, sendErrorBody } from "./respond.js";
import type { HttpRoute } from "./route.js";
import { type Failure, INVALID, type Problem, reportOf, type Translate } from "./validation.js";

export interface AnswerSettings {
  readonly maxBodyBytes: number;
  readonly statuses: ReadonlyMap<unknown, number>;
  readonly translate: Translate | undefined;
  readonly logger: Logger;
}

/** Validates all three parts, so that one answer names every failing field. */
async function validateParts({ options }: HttpRoute, input: Record<"params" | "query" | "body", unknown>) {
  let failures: Failure[] | undefined;
  for (const part of ["params", "query", "body"] as const) {
    const result = await options[part]?.["~standard"].validate(input[part]);
    if (result?.issues) failures = (failures ?? []).concat(result.issues.map((issue) => ({ in: part, issue })));
    else if (result) input[part] = result.value;
  }
  return failures;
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
    languages ??= parseLanguages(request.headers["accept-language"] ?? "");
    return settings.translate?.(problem, languages) ?? problem.message;
  };
  const refuse = (status: number, body: ErrorBody, more?: object) =>
    sendErrorBody(response, status, { ...body, message: say(body), ...more });

  /** A client can hold its body back for as long as it likes, and a schema may wait too. */
  async function isRefusedByNow(): Promise<boolean> {
    const refusal = await guarded(openRequestOf(request)).admission.confirm();
    if (refusal && !isCommitted(response)) sendAnswer(response, refusalAnswer(refusal, false));
    return refusal !== undefined;
  }

  async function run(): Promise<void> {
    const body = route.options.body && (await readJson(request, settings.maxBodyBytes));
    if (route.options.body && (await isRefusedByNow())) return;
    const input = { params, query: readQuery(request), body };
    const failures = await validateParts(route, input);
    if (await isRefusedByNow()) return;
    if (failures) {
      const status = settings.statuses.get(INVALID) ?? 400;
      return refuse(status, { code: INVALID, message: "the request is not valid" }, reportOf(failures, say));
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
      if (described) refuse(...described, errorFieldsOf(error));
      else if (!isAbort(error, controller.signal)) throw error;
    });
  } catch (error) {
    if (!reportFailure(response, error)) {
      settings.logger.error(
        { method: route.key, requestId: currentRequestId(), ...failureFields(error) },
        "handler failed",
      );
    }
    sendFailure(response, error);
  }
}
