// Every script is safe to run twice, since ioredis sends an unanswered command again. `docs/stores.md` lists the keys.

/**
 * KEYS[1] is the start of all our keys. It carries a hash tag, so they share a Cluster slot, and ioredis has put the
 * user's `keyPrefix` before it. ARGV[1] is the server time after which the sender has given up, or 0: a command that
 * waited in a queue or a frozen server must not take effect once its failure has been reported.
 */
function script(body: string): string {
  return `
local base, time = KEYS[1], redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
if ARGV[1] ~= '0' and now > tonumber(ARGV[1]) then return {now, 'late'} end
local function int(number) return string.format('%.0f', number) end
local function keep(key, ttl)
  if redis.call('PTTL', key) < ttl then redis.call('PEXPIRE', key, int(ttl)) end
end
local function run() ${body} end
return {now, 'ok', run()}`;
}

/** Each log entry names the one before it, so a reader can tell that it has missed none. */
const LOG = `
local log = base .. 'log'
local function head()
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
  return last and last[1] or ''
end
local function append(kind, value)
  redis.call('XADD', log, 'MAXLEN', '~', 10000, '*', 'prev', head(), kind, value)
  keep(log, 86400000)
end`;

const REVOKED = `
local revoked, expiries = base .. 'revoked', base .. 'revoked-until'
local function revocation(key)
  local expiry, cutoff = string.match(redis.call('HGET', revoked, key) or '', '(%d+):(%d*)')
  if expiry and tonumber(expiry) > now then return tonumber(expiry), tonumber(cutoff) end
end`;

/** ARGV: 'revoke' or 'restore', then key, cutoff and ttl of each. Restoring adds only what is missing. */
export const REVOKE: string = script(`${LOG}${REVOKED}
local restoring, changed, longest = ARGV[2] == 'restore', {}, 0
local function add(key, cutoff, ttl)
  local expiry, before = revocation(key)
  if restoring and expiry and (cutoff or 0) <= (before or 0) then return end
  local session = base .. 'session:' .. key
  local held = redis.call('HMGET', session, 'subject', 'revocationTtl')
  if held[1] then
    ttl = math.max(ttl, tonumber(held[2]))
    redis.call('DEL', session)
    redis.call('ZREM', base .. 'sessions:' .. held[1], key)
  end
  expiry = math.max(expiry or 0, now + ttl)
  local value = int(expiry) .. ':' .. (cutoff and int(math.max(cutoff, before or 0)) or '')
  redis.call('HSET', revoked, key, value)
  redis.call('ZADD', expiries, int(expiry), key)
  changed[#changed + 1], changed[#changed + 2], longest = key, value, math.max(longest, ttl)
end
for i = 3, #ARGV, 3 do
  local key, ttl = ARGV[i], tonumber(ARGV[i + 2])
  add(key, tonumber(ARGV[i + 1]), ttl)
  if not restoring then
    local index = base .. 'sessions:' .. key
    for _, session in ipairs(redis.call('ZRANGEBYSCORE', index, int(now), '+inf')) do add(session, nil, ttl) end
    redis.call('DEL', index)
  end
end
for _, key in ipairs(redis.call('ZRANGEBYSCORE', expiries, '-inf', int(now), 'LIMIT', 0, 100 + #changed)) do
  redis.call('HDEL', revoked, key)
  redis.call('ZREM', expiries, key)
end
if #changed > 0 then
  keep(revoked, longest)
  keep(expiries, longest)
  append('revoked', cjson.encode(changed))
end
return changed`);

/** ARGV: key. */
export const IS_REVOKED: string = script(`${REVOKED} return revocation(ARGV[2]) and 1 or 0`);

/** ARGV: the subject or null, as JSON. */
export const INVALIDATE: string = script(`${LOG} append('invalidated', ARGV[2]) return 1`);

/**
 * The id of the last log entry. A log always has one, so that its loss shows. The DEL changes nothing, but a replica, or
 * a master that has lost the replicas it needs, refuses it: neither can say what is current.
 */
export const HEAD: string = script(`${LOG}
redis.call('DEL', base .. 'nothing')
if head() == '' then append('started', '') end
return head()`);

/** The id of the last log entry, which is there to count from. */
export const MARK: string = script(`${LOG}
if head() == '' then append('started', '') end
return head()`);

/**
 * ARGV: a log entry's id, and a key. Counts the key's revocations in a bounded stretch of the log after that entry, and
 * says where to go on from, if at all. The count is -1 if the log does not continue from there.
 */
export const COUNT_SINCE: string = script(`${LOG}
local at, name, count = ARGV[2], cjson.encode(ARGV[3]), 0
local entries = redis.call('XRANGE', log, '(' .. at, '+', 'COUNT', 200)
for _, entry in ipairs(entries) do
  local _, previous, kind, value = unpack(entry[2])
  if previous ~= at then return {-1, ''} end
  if kind == 'revoked' and string.find(value, name, 1, true) then count = count + 1 end
  at = entry[1]
end
if at == head() then return {count, ''} end
return #entries > 0 and {count, at} or {-1, ''}`);

/** ARGV: cursor. A cursor means nothing to another server, so each page says which one it came from. */
export const SNAPSHOT: string = script(`
local page, info = redis.call('HSCAN', base .. 'revoked', ARGV[2], 'COUNT', 1000), redis.pcall('INFO', 'server')
return {page[1], page[2], type(info) == 'string' and string.match(info, 'run_id:(%w+)') or ''}`);

/** ARGV: key, subject key, token, record, ttl, revocation ttl. */
const SESSION = `
local key, subject, token, ttl = ARGV[2], ARGV[3], ARGV[4], tonumber(ARGV[6])
local session, index = base .. 'session:' .. key, base .. 'sessions:' .. subject
local held = redis.call('HMGET', session, 'token', 'revocationTtl')
local function save()
  local revocationTtl = math.max(tonumber(held[2] or 0), tonumber(ARGV[7]))
  redis.call('HSET', session, 'subject', subject, 'token', token, 'record', ARGV[5], 'revocationTtl', int(revocationTtl))
  redis.call('PEXPIRE', session, int(ttl))
  redis.call('ZREMRANGEBYSCORE', index, '-inf', '(' .. int(now))
  redis.call('ZADD', index, int(now + ttl + 1000), key)
  keep(index, ttl + 1000)
end`;

/** ARGV: a session, then the time. */
export const CREATE_SESSION: string = script(`${REVOKED}${SESSION}
local _, cutoff = revocation(subject)
cutoff = cutoff or 0
if not held[1] and not revocation(key) then
  redis.call('HSET', session, 'startedAt', int(math.max(tonumber(ARGV[8]), cutoff + 1)))
  save()
end
return cutoff`);

/** ARGV: a session, then the used token, its successor and the grace window. */
export const ROTATE_SESSION: string = script(`${SESSION}
if held[1] ~= ARGV[8] then return held[1] == token and 1 or 0 end
save()
if ARGV[10] ~= '0' then redis.call('SET', base .. 'successor:' .. key .. ':' .. ARGV[8], ARGV[9], 'PX', ARGV[10]) end
return 1`);

/** ARGV: key, token. */
export const READ_SESSION: string = script(`
local held = redis.call('HMGET', base .. 'session:' .. ARGV[2], 'record', 'startedAt', 'token')
if not held[1] then return {} end
return {held[1], held[2], held[3], redis.call('GET', base .. 'successor:' .. ARGV[2] .. ':' .. ARGV[3]) or ''}`);

/** ARGV: subject key. */
export const LIST_SESSIONS: string = script(`
local records = {}
for _, key in ipairs(redis.call('ZRANGE', base .. 'sessions:' .. ARGV[2], 0, -1)) do
  records[#records + 1] = redis.call('HGET', base .. 'session:' .. key, 'record') or nil
end
return records`);

/** ARGV: collection, id. */
export const GET_RECORD: string = script(
  `return redis.call('HGET', base .. 'record:' .. ARGV[2] .. ':' .. ARGV[3], 'value') or ''`,
);

/** ARGV: collection, id, expected, value, group, ttl. What is absent is empty. */
export const SWAP_RECORD: string = script(`
local record, groups = base .. 'record:' .. ARGV[2] .. ':' .. ARGV[3], base .. 'records:' .. ARGV[2] .. ':'
local held = redis.call('HMGET', record, 'value', 'group')
if (held[1] or '') ~= ARGV[4] then return (held[1] or '') == ARGV[5] and 1 or 0 end
redis.call('DEL', record)
if held[2] then redis.call('ZREM', groups .. held[2], ARGV[3]) end
if ARGV[5] == '' then return 1 end
redis.call('HSET', record, 'value', ARGV[5])
if ARGV[6] ~= '' then
  redis.call('HSET', record, 'group', ARGV[6])
  redis.call('ZADD', groups .. ARGV[6], 0, ARGV[3])
end
if ARGV[7] ~= '' then redis.call('PEXPIRE', record, ARGV[7]) end
return 1`);

/** ARGV: collection, group, after, limit. */
export const LIST_RECORDS: string = script(`
local found, index = {}, base .. 'records:' .. ARGV[2] .. ':' .. ARGV[3]
for _, id in ipairs(redis.call('ZRANGEBYLEX', index, '(' .. ARGV[4], '+', 'LIMIT', 0, ARGV[5])) do
  local value = redis.call('HGET', base .. 'record:' .. ARGV[2] .. ':' .. id, 'value')
  if value then found[#found + 1] = {id, value} end
end
return found`);

/** A write, so that a replica or a full server counts as down. */
export const CHECK: string = script(`redis.call('SET', base .. 'check', 1, 'PX', 1000) return 1`);
