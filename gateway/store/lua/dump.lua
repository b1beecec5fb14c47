#!lua flags=no-writes
-- Reads records for an export. Returns, for each key, {its text or hash fields, when it expires or -1, in outbox?}.
local reply = {}
for index, key in ipairs(ARGV) do
  local is_hash = redis.call('TYPE', key).ok == 'hash'
  local in_outbox = is_hash and redis.call('ZSCORE', KEYS[1] .. 'due:outbox', string.match(key, '[^:]+$'))
  reply[index] = {redis.call(is_hash and 'HGETALL' or 'GET', key), redis.call('PEXPIRETIME', key), in_outbox}
end
return reply
