#!lua flags=no-writes
-- Reads records for an export. Returns, for each key, {its text or hash fields, when it expires or -1, in outbox?}.
local reply = {}
for index, key in ipairs(ARGV) do
  local kind = redis.call('TYPE', key).ok
  local is_hash = kind == 'hash'
  local in_outbox = is_hash and redis.call('ZSCORE', KEYS[1] .. 'due:outbox', string.match(key, '[^:]+$'))
  local value = kind ~= 'none' and '\255' -- Which is no record of any kind.
  if is_hash or kind == 'string' then value = redis.call(is_hash and 'HGETALL' or 'GET', key) end
  reply[index] = {value, redis.call('PEXPIRETIME', key), in_outbox}
end
return reply
