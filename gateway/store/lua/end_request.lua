#!lua flags=allow-oom
-- Keeps the answer to an Idempotency-Key. With no answer, the next request with that key carries on at once.
local key, answer = KEYS[1] .. 'request:' .. ARGV[1], ARGV[2]
if redis.call('TYPE', key).ok ~= 'hash' then return end
if answer == '' then redis.call('HSET', key, 'busy_until', 0) else redis.call('HSET', key, 'answer', answer) end
