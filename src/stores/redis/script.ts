// Every script is safe to run twice, since ioredis sends an unanswered command again. `docs/stores.md` lists the keys.

/**
 * KEYS[1] is the start of all our keys. It carries a hash tag, so they share a Cluster slot, and ioredis has put the
 * user's `keyPrefix` before it. ARGV[1] is the server time after which the sender has given up, or 0: a command that
 * waited in a queue or a frozen server must not take effect once its failure has been reported.
 */
export function script(body: string): string {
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

/**
 * A script that answers only where the answer is current. The DEL changes nothing, but a replica refuses it, and so does
 * a master that has lost the replicas it needs. It also lifts `maxmemory` from the rest of the script.
 */
export function query(body: string): string {
  return script(`redis.call('DEL', KEYS[2]) ${body}`);
}
