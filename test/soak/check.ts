// Judges a history. It is pure: it reads no clock and asks no server.
import { BOUNDS, type Call, type History, NODES, OTHER_FAULTS, SETTINGS, STORE_FAULTS, TRANSPORTS } from "./history.js";

export interface Finding {
  property: "revocation" | "fork" | "hang" | "outage" | "recovery" | "heap" | "coverage";
  detail: string;
  call?: Call;
}

const earliest = (times: number[]) => times.reduce((a, b) => Math.min(a, b), Number.POSITIVE_INFINITY);
const isOk = (call: Call) => call.outcome === "ok";
const isUse = (call: Call) => call.kind === "unary" || call.kind === "stream";
const isLogout = (call: Call) => call.kind === "logout" || call.kind === "logoutAll";
const revokes = (call: Call) =>
  (isLogout(call) && isOk(call)) || (call.kind === "refresh" && call.reason === "TOKEN_REUSED");
const overlaps = (call: Call, from: number, until: number) => call.start <= until && call.end >= from;

function groupBy(calls: Call[], keyOf: (call: Call) => string | undefined): Map<string | undefined, Call[]> {
  const groups = new Map();
  for (const call of calls) if (!groups.get(keyOf(call))?.push(call)) groups.set(keyOf(call), [call]);
  return groups;
}

/** What the history says of one session. */
function storyOf(own: Call[], ofSubject: Call[]) {
  const calls = [...new Set([...own, ...ofSubject.filter(({ kind }) => kind === "logoutAll")])];
  const sentBefore = (call: Call) => own.filter((other) => other !== call && other.sent === call.sent);
  // An attempt counts whatever its answer, since a write can land although its answer is lost.
  const mayBeReplay = (call: Call) =>
    call.kind === "refresh" && sentBefore(call).some(({ start }) => call.end - start > SETTINGS.refreshGrace);
  return {
    calls: own,
    revokedAt: earliest(calls.filter(revokes).map(({ end }) => end)),
    isReplay: (call: Call) =>
      call.kind === "refresh" &&
      sentBefore(call).some((use) => isOk(use) && call.start - use.end > SETTINGS.refreshGrace),
    mayHaveEnded: (call: Call, by: number) =>
      calls.some((other) => other.start <= by && ((isLogout(other) && other !== call) || mayBeReplay(other))),
  };
}

type Story = ReturnType<typeof storyOf>;

function* revocations({ calls, revokedAt }: Story): Generator<Finding> {
  const deadline = revokedAt + BOUNDS.revocation;
  const found = (call: Call, what: string, at: number): Finding => {
    return { property: "revocation", call, detail: `${what} ${Math.round(at - revokedAt)} ms after its revocation` };
  };
  for (const call of calls.filter(isOk)) {
    if (isUse(call) && call.start > deadline) yield found(call, "a credential was accepted", call.start);
    // A refresh asks the store itself, so it has no lag to plead.
    else if (call.kind === "refresh" && call.start > revokedAt)
      yield found(call, "a session was refreshed", call.start);
    else if (call.closed && call.closed.at > deadline + BOUNDS.streamSlack) {
      yield found(call, "a stream was still open", call.closed.at);
    }
  }
}

function* forks({ calls, isReplay }: Story): Generator<Finding> {
  const refreshes = calls.filter((call) => call.kind === "refresh" && isOk(call));
  for (const [first, ...others] of groupBy(refreshes, ({ sent }) => sent).values()) {
    for (const call of others.filter(({ received }) => received !== first?.received)) {
      yield { property: "fork", call, detail: "one refresh token was exchanged for two different ones" };
    }
  }
  for (const call of refreshes.filter(isReplay)) {
    yield { property: "fork", call, detail: "a used refresh token was accepted after its grace window" };
  }
}

/** Tokens outlive a run, so only a logout, a replay or a withdrawn key is a cause for `unauthenticated`. */
function* wrongAnswers({ calls, mayHaveEnded }: Story, { faults }: History): Generator<Finding> {
  for (const call of calls) {
    const { outcome, reason, at } = call.closed ?? { ...call, at: call.end };
    const isExplained = () => {
      if (outcome === "broken") {
        return faults.some(
          (f) => f.kind === "node restart" && f.node === call.node && overlaps({ ...call, end: at }, f.start, f.end),
        );
      }
      if (outcome !== "unauthenticated") return ["ok", "unavailable", "hung"].includes(outcome);
      if (reason === "TOKEN_REVOKED" || reason === "TOKEN_REUSED") return mayHaveEnded(call, at);
      return (
        reason === "KEY_UNKNOWN" && faults.some(({ withdrawn: key }) => key && key.kid === call.kid && key.at <= at)
      );
    };
    if (!isExplained()) yield { property: "outage", call, detail: `${outcome} (${reason}) without a cause` };
  }
}

function* hangs({ calls }: History): Generator<Finding> {
  for (const call of calls.filter(({ outcome, start, end }) => outcome === "hung" || end - start > BOUNDS.hang)) {
    yield { property: "hang", call, detail: `no answer in ${BOUNDS.hang} ms` };
  }
}

/** What some node has not yet served on some transport, among the calls made since a time. */
export function unserved(calls: Call[], since: number, until: number): string[] {
  const served = new Set(
    calls
      .filter((call) => isOk(call) && call.start >= since && call.end <= until)
      .map(({ node, transport, kind, kid }) => `${kid ? "outside " : ""}${kind} on node ${node} over ${transport}`),
  );
  return ["login", "refresh", "logout", "unary", "outside unary"]
    .flatMap((kind) => NODES.flatMap((node) => TRANSPORTS.map((over) => `${kind} on node ${node} over ${over}`)))
    .filter((service) => !served.has(service));
}

function* recoveries({ calls, calms, faults, crashes }: History): Generator<Finding> {
  for (const detail of crashes) yield { property: "recovery", detail };
  for (const { kind } of faults.filter(({ end }) => !calms.some(({ start }) => start >= end))) {
    yield { property: "recovery", detail: `no calm followed the ${kind}` };
  }
  for (const { start, end } of calms) {
    const missing = unserved(calls, start, Math.min(end, start + BOUNDS.recovery));
    const detail = `after the faults that ended at ${Math.round(start)} ms, there was no ${missing.join(", no ")}`;
    if (missing.length > 0) yield { property: "recovery", detail };
  }
}

/** For each process that saw the whole run: what its heap gained in the second half, and what it was allowed to. */
export function heapGrowth({ samples, calls }: History) {
  const half = (samples.at(-1)?.at ?? 0) / 2;
  return NODES.flatMap((node) => {
    const last = samples.findLast((sample) => sample.node === node);
    const first = samples.findLast(({ pid, at }) => pid === last?.pid && at <= half);
    if (!first || !last || samples.find((sample) => sample.node === node)?.pid !== last.pid) return [];
    // A replay and a logout from all devices each revoke up to three keys.
    const revoked = calls.filter((call) => revokes(call) && call.end > first.at).length * 3;
    return [{ node, gained: last.heap - first.heap, allowed: BOUNDS.heapGrowth + revoked * BOUNDS.bytesPerRevocation }];
  });
}

function* leaks(history: History): Generator<Finding> {
  for (const { node, gained, allowed } of heapGrowth(history)) {
    if (gained > allowed)
      yield { property: "heap", detail: `node ${node} gained ${gained} bytes; ${allowed} are allowed` };
  }
  for (const node of NODES) {
    const open = history.samples.findLast((sample) => sample.node === node)?.openStreams;
    if (open) yield { property: "heap", detail: `node ${node} still watches ${open} streams that have ended` };
  }
}

/** How often the run put each property at stake, and how often it must have for a pass to mean anything. */
function coverageOf(history: History, stories: Story[]): Record<string, [seen: number, needed: number]> {
  const { calls, faults } = history;
  const count = (test: (call: Call, story: Story) => unknown) =>
    stories.reduce((sum, story) => sum + story.calls.filter((call) => test(call, story)).length, 0);
  const struck = (kind: string) => faults.filter((fault) => fault.kind.startsWith(kind));
  const isLate = (call: Call, { revokedAt }: Story) => isUse(call) && call.start > revokedAt + BOUNDS.revocation;
  const isUnheard = (call: Call, { revokedAt }: Story) =>
    struck("partition").some(({ node, start, end }) => node === call.node && start < revokedAt && call.end < end);
  const isRace = (call: Call, story: Story) =>
    story.calls.some((b) => b !== call && isOk(b) && b.sent === call.sent && overlaps(b, call.start, call.end));
  const kinds = [...STORE_FAULTS[history.store], ...OTHER_FAULTS];
  return {
    ...Object.fromEntries(kinds.map((kind) => [kind, [struck(kind).length, 1]])),
    "accepted calls": [count((call) => isUse(call) && isOk(call)), 100],
    logins: [count((call) => call.kind === "login" && isOk(call)), 20],
    logouts: [count((call) => isLogout(call) && isOk(call)), 10],
    "racing refreshes": [count((call, story) => call.kind === "refresh" && isOk(call) && isRace(call, story)), 4],
    replays: [count((call, story) => story.isReplay(call) && call.reason === "TOKEN_REUSED"), 1],
    "uses of a revoked credential past the bound": [count(isLate), 20],
    "of those, on a node that could not hear of it": [
      count((call, story) => isLate(call, story) && isUnheard(call, story)),
      1,
    ],
    "streams ended by a revocation": [count(({ closed }) => closed?.outcome === "unauthenticated"), 10],
    ...Object.fromEntries(
      ["STORE_UNAVAILABLE", "REVOCATIONS_UNAVAILABLE", "KEYS_UNAVAILABLE"].map((reason) => [
        reason,
        [calls.filter((call) => call.reason === reason).length, 1],
      ]),
    ),
    "heaps compared": [heapGrowth(history).length, 1],
  };
}

export function check(history: History) {
  const bySubject = groupBy(history.calls, ({ subject }) => subject);
  const stories = [...groupBy(history.calls, ({ session }) => session).values()].map((own) =>
    storyOf(own, bySubject.get(own[0]?.subject) ?? []),
  );
  const violations = [...hangs(history), ...recoveries(history), ...leaks(history)];
  for (const story of stories) violations.push(...revocations(story), ...forks(story), ...wrongAnswers(story, history));
  const coverage = coverageOf(history, stories);
  for (const [what, [seen, needed]] of Object.entries(coverage)) {
    if (seen < needed) violations.push({ property: "coverage", detail: `${what}: ${seen}, and a run needs ${needed}` });
  }
  return { violations, coverage };
}
