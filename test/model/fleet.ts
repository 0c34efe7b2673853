// The real nodes beside the model, and the comparison of their answers.
import { setTimeout as sleep } from "node:timers/promises";
import type { Store } from "sallyport";
import { type Call, type Credential, Model, type Verdict } from "./model.js";
import { type Callbacks, type Node, type Outcome, outcomeOf, type Stream, startNode } from "./node.js";
import { type Link, linkTo } from "./stores.js";
import { AUDIENCES, RULE_NAMES, RULES, type Setup, World } from "./world.js";

/** The real form of a model's credential. */
export interface Secret {
  readonly token: string;
  readonly refreshToken?: string;
}

/** A credential, and the gate that it is taken to. */
export type Chosen = Pick<Call, "credential" | "gate">;

export interface RunOptions {
  /** How many milliseconds to wait for something that must happen. Only a failing run waits that long. */
  readonly patience: number;
  /** Counts the answers that were judged, as in "refresh ok". */
  readonly seen: Map<string, number>;
}

export class Fleet {
  readonly world: World;
  readonly model: Model;
  readonly secrets = new Map<Credential, Secret>();
  /** The application's code, which a step sets before it makes a node run it. */
  readonly application: { -readonly [K in keyof Callbacks]?: Callbacks[K] } = {};
  /** The gate that hears nothing from the store just now. Its calls are made, but not judged. */
  lagging: number | undefined;
  readonly #links: Link[];
  readonly #nodes: Node[];
  readonly #streams = new Map<Stream, Call>();
  readonly #options: RunOptions;

  constructor(setup: Setup, stores: readonly Store[], options: RunOptions) {
    this.world = new World(setup);
    this.model = new Model(this.world);
    this.#options = options;
    const callbacks: Callbacks = {
      login: (...given) => this.application.login?.(...given),
      loadClaims: (...given) => this.application.loadClaims?.(...given) ?? null,
    };
    this.#links = AUDIENCES.map((_, gate) => linkTo(stores[gate % 2] as Store));
    this.#nodes = this.#links.map(({ store }, gate) => startNode(this.world, gate, store, callbacks));
  }

  node(gate: number): Node {
    return this.#nodes[gate] as Node;
  }

  async ready(): Promise<void> {
    await Promise.all(this.#nodes.map(({ gate }) => gate.ready("1m")));
  }

  async close(): Promise<void> {
    await Promise.all(this.#nodes.map(({ gate }) => gate.close()));
  }

  add(credential: Credential, secret: Secret): void {
    this.model.credentials.push(credential);
    this.secrets.set(credential, secret);
  }

  headers({ credential, tenant }: Pick<Call, "credential" | "tenant">): Headers {
    const authorization = `Bearer ${this.secrets.get(credential)?.token}`;
    return new Headers({ authorization, ...(tenant && { "x-tenant": tenant }) });
  }

  /** Throws unless the verdict allows the outcome. Returns whether that was an admission. */
  judge(what: string, outcome: Outcome, { must, may = [] }: Verdict, detail = ""): boolean {
    const { seen } = this.#options;
    seen.set(`${what} ${outcome}`, (seen.get(`${what} ${outcome}`) ?? 0) + 1);
    if (outcome === "ok" ? must.length === 0 : [...must, ...may].includes(outcome)) return outcome === "ok";
    const fault = outcome === "ok" ? "Wrong admission" : must.length === 0 ? "Needless refusal" : "Wrong reason";
    throw new Error(`${fault}: ${what}${detail} got ${outcome}, and the model says ${must.join(" or ") || "ok"}`);
  }

  judgeCall(what: string, outcome: Outcome, call: Call): boolean {
    if (call.gate === this.lagging) return outcome === "ok";
    const { credential, gate, tenant = "home", rule } = call;
    const who = `${this.model.credentials.indexOf(credential)} (${credential.subject} of ${credential.issuer})`;
    return this.judge(
      what,
      outcome,
      this.model.call(call),
      ` at gate ${gate}, rule ${rule}, tenant ${tenant}, credential ${who},`,
    );
  }

  async call(call: Call): Promise<void> {
    this.judgeCall("call", await this.node(call.gate).call(call.rule, this.headers(call)), call);
  }

  async open(call: Call): Promise<void> {
    const stream = await this.node(call.gate).open(call.rule, this.headers(call));
    if (!this.judgeCall("call", stream.opened, call)) return;
    this.#streams.set(stream, { ...call, openedAfter: this.model.changes.length });
  }

  /** Tries credentials at a gate under every rule. It is much quicker than calls through the transport. */
  async survey(gate: number, fits: (credential: Credential) => boolean, tenant?: string): Promise<void> {
    const real = this.node(gate).gate;
    const tryOne = async (credential: Credential) => {
      const call = { credential, gate, tenant };
      const caller = real.authenticate(this.headers(call));
      if (!this.judgeCall("call", await outcomeOf(caller), { ...call, rule: "signedIn" })) return;
      for (const rule of RULE_NAMES) {
        this.judgeCall("call", await outcomeOf(real.require(await caller, RULES[rule])), { ...call, rule });
      }
    };
    await Promise.all(this.model.credentials.filter(fits).map(tryOne));
  }

  /** Waits until every gate but the lagging one has heard of everything so far. */
  async settle(): Promise<void> {
    const since = Math.max(...this.#links.map(({ announcedAt }) => announcedAt));
    const isCurrent = ({ gate }: Node, index: number) =>
      index === this.lagging || performance.now() - gate.stats().revocationLag >= since;
    if (!(await this.#until(() => this.#nodes.every(isCurrent)))) throw new Error("A gate does not follow the store");
  }

  /** Lets the lagging gate catch up, and makes another lag. */
  async lag(gate: number | undefined): Promise<void> {
    const behind = this.lagging;
    this.lagging = undefined;
    if (behind !== undefined) this.#links[behind]?.release();
    await this.settle();
    await this.checkStreams(behind);
    this.lagging = gate;
    if (gate !== undefined) this.#links[gate]?.hold();
  }

  /**
   * A stream that must end has to do so by itself, since a message would make the gate look. Any other must answer,
   * except at a gate that has just caught up, where a state that has since passed may have ended it.
   */
  async checkStreams(caughtUp?: number): Promise<void> {
    const check = async ([stream, call]: [Stream, Call]) => {
      if (call.gate === this.lagging) return;
      const outcome = await (this.model.call(call).must.length > 0 ? this.#end(stream) : stream.ping());
      const isUnjudged = call.gate === caughtUp && outcome !== "ok";
      if (isUnjudged || !this.judgeCall("stream", outcome, call)) this.#streams.delete(stream);
    };
    await Promise.all([...this.#streams].map(check));
  }

  async #end(stream: Stream): Promise<Outcome> {
    await this.#until(() => stream.ended !== undefined);
    return stream.ended ?? "ok";
  }

  /** It counts turns and not time, so that a stalled process uses up no patience. */
  async #until(condition: () => boolean): Promise<boolean> {
    for (let waited = 0; waited < this.#options.patience && !condition(); waited += 2) await sleep(2);
    return condition();
  }
}
