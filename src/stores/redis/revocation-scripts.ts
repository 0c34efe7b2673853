import { query, script } from "./script.js";

/** Each log entry names the one before it, so a reader can tell that it has missed none. */
const LOG = `
local log = base .. 'log'
local function head()
  local last = redis.call('XREVRANGE', log, '+', '-', 'COUNT', 1)[1]
  return last and last[1] or ''
end
local function append(...)
  local id = redis.call('XADD', log, 'MAXLEN', '~', 10000, '*', 'prev', head(), ...)
  keep(log, 86400000)
  return id
end
local function start()
  local id = head()
  return id ~= '' and id or append('started', '')
end`;

const REVOKED = `
local revoked, expiries = base .. 'revoked', base .. 'revoked-until'
local function revocation(key)
  local expiry, cutoff = string.match(redis.call('HGET', revoked, key) or '', '(%d+):(%d*)')
  if expiry and tonumber(expiry) > now then return tonumber(expiry), tonumber(cutoff) end
end`;

/**
 * Redis evicts whole keys and leaves no trace, so a small key of its own bears witness to the revocations:
 * - `key` and `until`: the one that lasts longest. If it is missing before then, they have all vanished.
 * - `last`: the log entry of the latest one.
 * - `lostUntil` and `lostAfter`: what `until` and `last` were at a loss that no node has mended.
 * - `era`: changes at each loss, and with the witness itself.
 *
 * `watch` must come before any write to `revoked`, which could hide a loss. Where Redis may evict, the witness has no
 * expiry, which puts it out of reach of the `volatile-*` policies.
 */
export const WITNESS: string = `${REVOKED}
local witness = base .. 'witness'
local function longestRevocation()
  local held = redis.call('HMGET', witness, 'key', 'until')
  local top, key, expiry = redis.call('ZRANGE', expiries, -1, -1, 'WITHSCORES'), held[1], tonumber(held[2] or 0)
  local isMissing = expiry > now and not revocation(key)
  if top[1] and tonumber(top[2]) > expiry then key, expiry = top[1], tonumber(top[2]) end
  return key, expiry, expiry > now and (isMissing or redis.call('HLEN', revoked) < redis.call('ZCARD', expiries))
end
local function lostUntil() return tonumber(redis.call('HGET', witness, 'lostUntil') or 0) end
local function watch()
  local key, expiry, hasVanished = longestRevocation()
  local era = time[1] .. '.' .. time[2]
  redis.call('HSETNX', witness, 'era', era)
  if hasVanished then
    local last = redis.call('HGET', witness, 'last') or '0-0'
    redis.call('HSET', witness, 'era', era, 'lostUntil', int(math.max(expiry, lostUntil())), 'lostAfter', last, 'until', 0)
    redis.call('DEL', expiries)
  elseif key then
    redis.call('HSET', witness, 'key', key, 'until', int(expiry))
  end
  local memory = redis.pcall('INFO', 'memory')
  if type(memory) ~= 'string' then memory = '' end
  local policy = string.find(memory, '%smaxmemory:0%s') and 'noeviction' or string.match(memory, 'maxmemory_policy:([%w-]+)')
  if policy == 'noeviction' then keep(witness, math.max(expiry, lostUntil(), now) - now + 86400000)
  else redis.call('PERSIST', witness) end
  return policy ~= 'noeviction' and policy or ''
end
local function isWhole()
  if select(3, longestRevocation()) then watch() end
  return lostUntil() <= now
end`;

/**
 * ARGV: 'revoke' or 'restore', then key, cutoff and ttl of each. Restoring adds only what is missing. It runs as a query,
 * so that a full server still takes a logout.
 */
export const REVOKE: string = query(`${LOG}${WITNESS}
watch()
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
  local id = append('revoked', cjson.encode(changed))
  if not restoring then redis.call('HSET', witness, 'last', id) end
  watch()
end
return changed`);

/** ARGV: key. Gives -1 if Redis cannot know. */
export const IS_REVOKED: string = query(`${WITNESS} return revocation(ARGV[2]) and 1 or isWhole() and 0 or -1`);

/** ARGV: the subject or null, as JSON; then any further field of the entry, with its value. */
export const INVALIDATE: string = script(`${LOG} append('invalidated', unpack(ARGV, 2)) return 1`);

/** The id of the last log entry. A log always has one, so that its loss shows. */
export const MARK: string = query(`${LOG} return start()`);

/** Gives the mark, the era, `lostAfter` while there is a loss to mend, and the policy if Redis is known to evict. */
export const STATUS: string = query(`${LOG}${WITNESS}
local policy = watch()
local held = redis.call('HMGET', witness, 'era', 'lostAfter')
return {start(), held[1], lostUntil() > now and held[2] or '', policy}`);

/** The id of the last entry of the log KEYS[1], its only key. The XDEL does what the DEL of a query does. */
export const LOG_HEAD = `
redis.call('XDEL', KEYS[1], '0-1')
return redis.call('XREVRANGE', KEYS[1], '+', '-', 'COUNT', 1)[1][1]`;

/** ARGV: the era in which a node began to write back all that was lost. */
export const MENDED: string = query(`${WITNESS}
watch()
if redis.call('HGET', witness, 'era') == ARGV[2] then redis.call('HDEL', witness, 'lostUntil', 'lostAfter') end
return 1`);

/**
 * ARGV: a log entry's id, and a key. Counts the key's revocations in a bounded stretch of the log after that entry, and
 * says where to go on from, if at all. The count is -1 if the log does not continue from there.
 */
export const COUNT_SINCE: string = query(`${LOG}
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

/** ARGV: cursor. A cursor means nothing to another server or in another era, so each page says where it came from. */
export const SNAPSHOT: string = query(`${WITNESS}
watch()
local page, info = redis.call('HSCAN', revoked, ARGV[2], 'COUNT', 1000), redis.pcall('INFO', 'server')
local server = type(info) == 'string' and string.match(info, 'run_id:(%w+)') or ''
return {page[1], page[2], server, redis.call('HGET', witness, 'era')}`);
