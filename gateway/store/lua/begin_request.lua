#!lua
-- Looks up an Idempotency-Key. Returns {'answered', answer}, {'conflict'}, {'busy'}, or {'yours', operation id}.
-- Whoever takes over from a dead holder gets the same operation id, from which the ids of new records are derived.
-- uses: base, damage
local name, fingerprint, lease_ms, keep_ms = 'request:' .. ARGV[1], ARGV[2], tonumber(ARGV[4]), ARGV[5]
local key = P .. name
if (field_like(name, 'fingerprint', '^%x+$') or fingerprint) ~= fingerprint then return {'conflict'} end
local answer = call('HGET', key, 'answer')
if answer then return {'answered', answer} end
-- A lease with more than its length left was given before the clock stepped back.
local busy_for = (number_in(name, 'busy_until') or 0) - now
if busy_for > 0 and busy_for <= lease_ms then return {'busy'} end
local operation = field_like(name, 'operation', '^%x+$') or ARGV[3]
call('HSET', key, 'fingerprint', fingerprint, 'operation', operation, 'busy_until', now + lease_ms)
call('PEXPIRE', key, keep_ms)
return {'yours', operation}
