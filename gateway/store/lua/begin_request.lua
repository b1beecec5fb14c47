#!lua
-- Looks up an Idempotency-Key. Returns {'answered', answer}, {'conflict'}, {'busy'}, or {'yours', operation id}.
-- Whoever takes over from a dead holder gets the same operation id, from which the ids of new records are derived.
-- uses: base
local key, fingerprint, operation = P .. 'request:' .. ARGV[1], ARGV[2], ARGV[3]
local lease_ms, keep_ms = tonumber(ARGV[4]), ARGV[5]
local found = call('HMGET', key, 'fingerprint', 'operation', 'busy_until', 'answer')
if found[1] then
  if found[1] ~= fingerprint then return {'conflict'} end
  if found[4] then return {'answered', found[4]} end
  if tonumber(found[3]) > now then return {'busy'} end
  operation = found[2]
end
call('HSET', key, 'fingerprint', fingerprint, 'operation', operation, 'busy_until', now + lease_ms)
call('PEXPIRE', key, keep_ms)
return {'yours', operation}
