#!lua
-- Adds one worker's recent callbacks to the figures that the console shows. All of it is bounded and expires.
-- uses: base, damage
local batch = cjson.decode(ARGV[1])
local minute = 'activity:' .. math.floor(now / 60000)
local latest, refusals = P .. 'activity:latest', P .. 'activity:refusals'
for name, count in pairs(batch.counts) do count_in(minute, name, count) end
call('EXPIRE', P .. minute, 2 * 3600)
for name, at in pairs(batch.latest) do call('ZADD', latest, 'GT', at, name) end
call('PEXPIRE', latest, ARGV[3])
for _, refusal in ipairs(batch.refusals) do call('LPUSH', refusals, refusal) end
call('LTRIM', refusals, 0, ARGV[2] - 1)
call('PEXPIRE', refusals, ARGV[3])
