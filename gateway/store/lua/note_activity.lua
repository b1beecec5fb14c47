#!lua
-- Adds one worker's recent callbacks to the figures that the console shows. All of it is bounded and expires.
-- uses: base
local batch = cjson.decode(ARGV[1])
local minute = P .. 'activity:' .. math.floor(now / 60000)
for name, count in pairs(batch.counts) do call('HINCRBY', minute, name, count) end
call('EXPIRE', minute, 2 * 3600)
for name, at in pairs(batch.latest) do call('ZADD', P .. 'activity:latest', 'GT', at, name) end
call('PEXPIRE', P .. 'activity:latest', ARGV[3])
for _, refusal in ipairs(batch.refusals) do call('LPUSH', P .. 'activity:refusals', refusal) end
call('LTRIM', P .. 'activity:refusals', 0, ARGV[2] - 1)
call('PEXPIRE', P .. 'activity:refusals', ARGV[3])
