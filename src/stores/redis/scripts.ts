// The scripts of sessions and records.
import { WITNESS } from "./revocation-scripts.js";
import { query, script } from "./script.js";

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

/** ARGV: a session, then the time. Gives -1 if Redis cannot know the subject's cutoff. */
export const CREATE_SESSION: string = script(`${WITNESS}${SESSION}
if not isWhole() then return -1 end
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

/** ARGV: key, token. A session whose subject's index was evicted is over, since revoking the subject would miss it. */
export const READ_SESSION: string = query(`
local held = redis.call('HMGET', base .. 'session:' .. ARGV[2], 'record', 'startedAt', 'token', 'subject')
if not held[1] or not redis.call('ZSCORE', base .. 'sessions:' .. held[4], ARGV[2]) then return {} end
return {held[1], held[2], held[3], redis.call('GET', base .. 'successor:' .. ARGV[2] .. ':' .. ARGV[3]) or ''}`);

/** ARGV: subject key. */
export const LIST_SESSIONS: string = query(`
local records = {}
for _, key in ipairs(redis.call('ZRANGE', base .. 'sessions:' .. ARGV[2], 0, -1)) do
  records[#records + 1] = redis.call('HGET', base .. 'session:' .. key, 'record') or nil
end
return records`);

/** ARGV: collection, id. */
export const GET_RECORD: string = query(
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
export const LIST_RECORDS: string = query(`
local found, index = {}, base .. 'records:' .. ARGV[2] .. ':' .. ARGV[3]
for _, id in ipairs(redis.call('ZRANGEBYLEX', index, '(' .. ARGV[4], '+', 'LIMIT', 0, ARGV[5])) do
  local value = redis.call('HGET', base .. 'record:' .. ARGV[2] .. ':' .. id, 'value')
  if value then found[#found + 1] = {id, value} end
end
return found`);

/** A write, so that a replica or a full server counts as down. */
export const CHECK: string = script(`redis.call('SET', base .. 'check', 1, 'PX', 1000) return 1`);
