#!lua flags=allow-oom
-- The workers that are running, each with the key that it seals under. Returns {the record of the keys, sealer ...}.
-- ARGV: the caller's last entry, its new one, and how many milliseconds that lasts. Either entry may be empty.
-- uses: base, damage
local sealers = P .. 'sealers'
for _, gone in ipairs(call('ZRANGE', sealers, '-inf', digits(now_us), 'BYSCORE')) do call('ZREM', sealers, gone) end
if ARGV[1] ~= '' then call('ZREM', sealers, ARGV[1]) end
if ARGV[2] ~= '' then call('ZADD', sealers, digits(now_us + ARGV[3] * 1000), ARGV[2]) end
return {call('GET', P .. 'keys:master'), unpack(call('ZRANGE', sealers, 0, 999))}
