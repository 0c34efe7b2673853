import { create } from "@bufbuild/protobuf";
import { timestampFromMs } from "@bufbuild/protobuf/wkt";
import { type Session, SessionSchema } from "../../gen/sallyport/v1/auth_service_pb.js";
import type { TokenPair } from "../../gen/sallyport/v1/identity_pb.js";
import { readCookie } from "../gate/cookie-header.js";
import { randomToken } from "../keys/signer.js";
import type { AuditNote, Auditor, AuditType } from "../model/audit.js";
import type { Call } from "../model/call.js";
import { withDeadline } from "../model/deadline.js";
import { AuthError, asAuthError } from "../model/errors.js";
import { reuseKey, revocationKey, type SessionView, storeKey } from "../model/store.js";
import { parseText } from "../options/parse.js";
import { revokeSubject } from "../stores/revocation-order.js";
import { audiencesOf } from "./audience.js";
import { claimsJson, readClaimsJson, tenantIn } from "./claims.js";
import type { SessionCookies } from "./cookies.js";
import { addLinks, browserLink, keepLinks, linkedSessions, type Origin, originOf } from "./links.js";
import type { SessionSettings, SessionUser } from "./options.js";
import { type Exchange, millisOf, readRecord } from "./record.js";
import { nextStep, revocationTtlOf } from "./step.js";
import { isForLateRetry, type SessionToken, type SessionTokens } from "./tokens.js";

/** What a session keeps of the sign-in at a provider that began it. */
export interface ProviderLogin {
  readonly origin: Origin;
  readonly idToken: string | undefined;
}

/** The life of sessions: each is a family of refresh tokens, of which one at a time may be used. */
export class Families {
  readonly settings: SessionSettings;
  readonly tokens: SessionTokens;
  audit: Auditor | undefined;

  constructor(settings: SessionSettings, tokens: SessionTokens, audit: Auditor | undefined) {
    this.settings = settings;
    this.tokens = tokens;
    this.audit = audit;
  }

  /** Starts a session. `cutoff` is when the subject was last revoked, or 0. */
  async start(
    user: SessionUser,
    call: Call | undefined,
    from?: ProviderLogin,
  ): Promise<{ pair: TokenPair; id: string; cutoff: number }> {
    const claims = claimsJson(user);
    const subject = parseText("subject", user.subject);
    const links = from ? await addLinks(this.settings, subject, from.origin) : "";
    const sealedIdToken = from ? await this.tokens.sealIdToken(from.idToken) : "";
    const now = this.settings.now();
    const audiences = audiencesOf(this.settings.audience);
    const id = randomToken().slice(0, 22) + links + audiences.suffix;
    const origin = { address: call?.address, userAgent: call?.request.header("user-agent")?.slice(0, 256) };
    const session = create(SessionSchema, { id, createdAt: timestampFromMs(now), ...origin });
    const { state, issue } = nextStep(this.settings, { subject, session, claims, sealedIdToken, audiences, now });
    // `issue` has awaited nothing yet, so that a `revokeAll` called after it reaches the store after it.
    const cutoff = await this.settings.store.sessions.create(state, now);
    return { pair: await this.tokens.sign({ ...issue, startedAt: Math.max(now, cutoff + 1) }), id, cutoff };
  }

  /** `cookies` is given when the pair will be sent in them. */
  async refresh(refreshToken: string, call: Call | undefined, cookies?: SessionCookies): Promise<TokenPair> {
    let token: SessionToken | undefined;
    try {
      token = await this.tokens.verify(refreshToken, "refresh");
      const pair = await this.#exchange(token, token.secret as string, call, cookies);
      this.note("refresh", token, call);
      return pair;
    } catch (error) {
      const refusal = asAuthError(error, "CALLBACK_FAILED");
      this.note("refresh", token, call, refusal);
      throw refusal;
    }
  }

  /** Any token of a session may end it, even an expired one. To end the user's others too, it must still be good. */
  async logout(token: string, all: boolean, call: Call | undefined): Promise<void> {
    const session = await this.tokens.verify(token, "either", !all);
    const view = session.secret === undefined ? undefined : await this.#read(session, session.secret);
    const isRevoked = (kind: "session" | "token", id: string) =>
      this.settings.store.revocations.has(this.key(kind, id));
    // A store that cannot say can still take a logout.
    const isEnded = await isRevoked("session", session.id).catch((error) => (all ? Promise.reject(error) : false));
    const isSpent =
      session.secret === undefined
        ? all && (await isRevoked("token", session.tokenId))
        : !view?.current && !view?.successor;
    if (all && (isEnded || isSpent)) throw new AuthError("TOKEN_REVOKED");
    // Replaying a dead token must not flood the log that every node follows.
    if (isEnded) return;
    // Each sign-in of a browser began a session, and only the last one's cookies are left.
    const browser = originOf(session.id)?.browser;
    const finding = browser ? linkedSessions(this, browser) : Promise.resolve([]);
    await finding.catch(() => {});
    await (all ? this.endAll(session.subject) : this.end([session.id]));
    this.note("logout", all ? { ...session, id: undefined } : session, call);
    const found = await finding;
    const others = found.filter(({ id }) => id !== session.id);
    // A session that was over has no say in those that came after it.
    if (others.length < found.length) await this.logoutEach(others, call);
  }

  /** Ends the sessions of the browser whose `Cookie` header this is. It gives the values that clear its id. */
  async logoutBrowser(header: string | undefined, call: Call): Promise<string[]> {
    const { cookies, issuer } = this.settings;
    const id = cookies && readCookie(header, cookies.browserName);
    if (!id) return [];
    await this.logoutEach(await linkedSessions(this, browserLink(issuer, id)), call);
    return [cookies.write(cookies.browserName, "", 0)];
  }

  async logoutEach(
    sessions: { subject: string; id: string }[],
    call: Call | undefined,
    provider?: string,
  ): Promise<void> {
    if (sessions.length > 0) await this.end(sessions.map(({ id }) => id));
    for (const session of sessions) this.note("logout", { ...session, provider }, call);
  }

  async end(ids: readonly string[], forReuse = false): Promise<void> {
    const ttl = revocationTtlOf(this.settings);
    const keys = ids.map((id) => this.key("session", id)).flatMap((key) => (forReuse ? [reuseKey(key), key] : [key]));
    await this.settings.store.revocations.revoke(keys.map((key) => ({ key, ttl })));
  }

  /** The cutoff covers access tokens whose session the store has lost, or has let expire under an open stream. */
  async endAll(subject: string): Promise<void> {
    const { store, now } = this.settings;
    await revokeSubject(store, {
      key: this.key("subject", subject),
      cutoff: now(),
      ttl: revocationTtlOf(this.settings),
    });
  }

  async list(subject: string): Promise<Session[]> {
    const records = await this.settings.store.sessions.list(this.key("subject", subject));
    return records
      .map((record) => readRecord(record).session)
      .filter(({ expiresAt }) => millisOf(expiresAt) > this.settings.now())
      .sort((a, b) => millisOf(b.createdAt) - millisOf(a.createdAt));
  }

  key(kind: Parameters<typeof revocationKey>[0], id: string): string {
    return revocationKey(kind, this.settings.issuer, id);
  }

  note(
    type: AuditType,
    about: { subject?: string; id?: string; tenantId?: string; account?: string; provider?: string } | undefined,
    call: Call | undefined,
    refusal?: AuthError,
  ): void {
    const { subject, id, tenantId, account, provider } = about ?? {};
    const note: AuditNote = {
      type,
      call,
      outcome: refusal ? "failure" : "success",
      reason: refusal?.reason,
      who: { issuer: this.settings.issuer, subject, tenantId },
      details: { ...(id && { sessionId: id }), ...(account && { account }), ...(provider && { provider }) },
    };
    this.audit?.record(note);
  }

  async #read(token: SessionToken, secret: string): Promise<SessionView | undefined> {
    const view = await this.settings.store.sessions.read(this.key("session", token.id), storeKey("refresh", secret));
    if (view) token.tenantId = tenantIn(JSON.parse(readRecord(view.record).claims));
    return view;
  }

  async #exchange(token: SessionToken, secret: string, call?: Call, cookies?: SessionCookies): Promise<TokenPair> {
    const { revocations } = this.settings.store;
    const read = () => this.#read(token, secret);
    let view = await read();
    if (view?.current) {
      const pair = await this.#rotate(token, secret, view, storeKey("refresh", secret), cookies);
      if (pair) return pair;
      view = await read();
    }
    if (!view)
      throw new AuthError(
        (await revocations.has(reuseKey(this.key("session", token.id)))) ? "TOKEN_REUSED" : "TOKEN_REVOKED",
      );
    if (view.current) throw new AuthError("STORE_UNAVAILABLE", { cause: "the store went back in time" });
    const { lastExchange: last } = readRecord(view.record);
    const pair =
      this.settings.allowsLateRetry && last?.sent === storeKey("refresh", secret)
        ? await this.#retry(token, secret, view, last, cookies)
        : view.successor && !isForLateRetry(view.successor) && (await this.tokens.open(view.successor, secret));
    if (pair) return pair;

    // Two parties hold this family, and nobody can tell which is the thief (RFC 9700, section 4.14.2).
    await this.end([token.id], true);
    const refusal = new AuthError("TOKEN_REUSED");
    this.note("token_reuse", token, call, refusal);
    throw refusal;
  }

  /**
   * Answers a token whose successor is unused: in the grace window with that successor, and later with a new one in its
   * place. So if someone did get the old successor, using it ends the session.
   */
  async #retry(token: SessionToken, secret: string, view: SessionView, last: Exchange, cookies?: SessionCookies) {
    const answerTo = async (replaced: string) => {
      const found = await this.settings.store.sessions.read(this.key("session", token.id), replaced);
      const isOurs = found && readRecord(found.record).lastExchange?.sent === last.sent;
      return isOurs && found.successor ? this.tokens.open(found.successor, secret) : undefined;
    };
    return (
      (await answerTo(last.replaced)) ??
      (await this.#rotate(token, secret, view, last.issued, cookies)) ??
      answerTo(last.issued)
    );
  }

  /** Everything that can fail comes before the one write. `undefined` means that another refresh won. */
  async #rotate(
    token: SessionToken,
    secret: string,
    view: SessionView,
    current: string,
    cookies?: SessionCookies,
  ): Promise<TokenPair | undefined> {
    const { loadClaims, timeout, maxLifetime, maxRefreshes, grace, store } = this.settings;
    const { session, claims, sealedIdToken } = readRecord(view.record);
    const fresh =
      loadClaims &&
      (await withDeadline(timeout, "CALLBACK_TIMEOUT", ({ signal }) =>
        loadClaims(token.subject, { signal, claims: readClaimsJson(claims) }),
      ));
    if (fresh === null || !(await keepLinks(this.settings, token.subject, token.id))) {
      await this.end([token.id]);
      const cause = fresh === null ? "loadClaims ended the session" : "the store has lost its link to the provider";
      throw new AuthError("TOKEN_REVOKED", { cause });
    }
    const now = this.settings.now();
    const isOver = Math.floor((millisOf(session.createdAt) + maxLifetime) / 1000) * 1000 <= now;
    if (isOver || session.refreshCount >= maxRefreshes) throw new AuthError("SESSION_EXPIRED");

    session.refreshCount++;
    const sent = storeKey("refresh", secret);
    const { state, issue } = nextStep(this.settings, {
      subject: token.subject,
      session,
      claims: loadClaims ? claimsJson(fresh as SessionUser) : claims,
      // Under the key that signs now, so that it outlasts the one before.
      sealedIdToken: sealedIdToken && (await this.tokens.sealIdToken(await this.tokens.openIdToken(sealedIdToken))),
      audiences: audiencesOf(this.settings.audience, token.id, secret),
      now,
      exchange: this.settings.allowsLateRetry ? { sent, replaced: current } : undefined,
    });
    const pair = await this.tokens.sign({ ...issue, startedAt: view.startedAt });
    cookies?.assertFits(pair);
    const used = { token: current, successor: await this.tokens.seal(pair, secret, now, sent !== current), grace };
    return (await store.sessions.rotate(state, used)) ? pair : undefined;
  }
}
