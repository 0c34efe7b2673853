import { type Filter, type Found, latestOf, parseRetention, queryableSink } from "../../audit/queryable-sink.js";
import type { AuditRetention, QueryableAuditSink } from "../../model/audit-sink.js";
import { storeKey } from "../../model/store.js";
import { checkOptions } from "../../options/parse.js";
import { connect, type RedisClient, type RedisOptions } from "./connection.js";

/** A position is an entry's id as one number, and rises across all the streams: a thousand to the millisecond. */
const POSITIONS = `
local base = KEYS[1] .. 'audit'
local function int(number) return string.format('%.0f', number) end
local function idOf(position) return int((position - position % 1000) / 1000) .. '-' .. int(position % 1000) end`;

/** ARGV: the batch's id, its rows, maxEvents, keepFor. The latest ids are kept, so that a repeat adds nothing. */
const APPEND = `${POSITIONS}
local head, kinds, batches = base .. '-head', base .. '-kinds', base .. '-batches'
if redis.call('ZSCORE', batches, ARGV[1]) then return 0 end
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local position, written = math.max(tonumber(redis.call('GET', head) or 0), now * 1000 - 1), {}
for _, row in ipairs(cjson.decode(ARGV[2])) do
  position, written[row.kind] = position + 1, true
  redis.call('XADD', base .. ':' .. row.kind, 'MAXLEN', ARGV[3], idOf(position),
    'time', int(row.time), 'issuer', row.issuer, 'subject', row.subject, 'tenant', row.tenantId, 'event', row.json)
end
for kind in pairs(written) do
  redis.call('SADD', kinds, kind)
  redis.call('PEXPIRE', base .. ':' .. kind, ARGV[4])
end
for _, kind in ipairs(redis.call('SMEMBERS', kinds)) do
  redis.call('XTRIM', base .. ':' .. kind, 'MINID', int(math.max(now - ARGV[4], 0)))
end
redis.call('SET', head, int(position), 'PX', ARGV[4])
redis.call('ZADD', batches, int(position), ARGV[1])
redis.call('ZREMRANGEBYRANK', batches, 0, -10001)
redis.call('PEXPIRE', batches, ARGV[4])
redis.call('PEXPIRE', kinds, ARGV[4])
return 1`;

const OVERVIEW = `${POSITIONS}
return {redis.call('GET', base .. '-head') or '0', redis.call('SMEMBERS', base .. '-kinds')}`;

/** ARGV: kind, filter, position to read below. It reads a bounded stretch, and says where to go on from, if at all. */
const SCAN = `${POSITIONS}
local filter, found, position = cjson.decode(ARGV[2]), {}
local entries = redis.call('XREVRANGE', base .. ':' .. ARGV[1], idOf(ARGV[3] - 1), '-', 'COUNT', 500)
for _, entry in ipairs(entries) do
  local ms, sequence = string.match(entry[1], '(%d+)-(%d+)')
  local _, time, _, issuer, _, subject, _, tenant, _, event = unpack(entry[2])
  position = int(ms * 1000 + sequence)
  if tonumber(time) >= filter.since and tonumber(time) < filter['until'] and (filter.issuer or issuer) == issuer
    and (filter.subject or subject) == subject and (filter.tenantId or tenant) == tenant and #found < filter.limit then
    found[#found + 1] = {position, event}
  end
end
return {#entries == 500 and position or '0', found}`;

/** Keeps events in Redis 6.2 or later, in one stream for each type and outcome. The client stays yours to close. */
export function redisAuditSink(client: RedisClient, options: RedisOptions & AuditRetention = {}): QueryableAuditSink {
  checkOptions("redisAuditSink", options, ["namespace", "timeout", "maxEvents", "keepFor"]);
  const redis = connect("redisAuditSink", client, { namespace: options.namespace, timeout: options.timeout });
  const retention = parseRetention("redisAuditSink", options, 10_000);
  // An event is welcome however late it arrives, so these scripts need none of the store's guard against that.
  const run = <T>(script: string, ...args: (string | number)[]) => redis.eval<T>(script, args);

  async function scan(kind: string, filter: Filter): Promise<Found[]> {
    const found: Found[] = [];
    for (let before = filter.before; before > 0 && found.length < filter.limit; ) {
      const [next, rows] = await run<[string, [string, string][]]>(SCAN, kind, JSON.stringify(filter), before);
      found.push(...rows.map(([position, json]) => ({ position: Number(position), json })));
      before = Number(next);
    }
    return found;
  }

  return queryableSink(retention, {
    async append(rows) {
      const batchId = storeKey(...rows.map(({ id }) => id));
      await run(APPEND, batchId, JSON.stringify(rows), retention.maxEvents, retention.keepFor);
    },
    async find(filter) {
      const [head, kinds] = await run<[string, string[]]>(OVERVIEW);
      // The streams are read at different moments, so what arrives meanwhile would show in only some of them.
      const bounded = { ...filter, before: Math.min(filter.before, Number(head) + 1) };
      const wanted = kinds.filter((kind) => filter.types?.some((type) => kind.startsWith(`${type}:`)) ?? true);
      return latestOf((await Promise.all(wanted.map((kind) => scan(kind, bounded)))).flat(), filter.limit);
    },
  });
}
