#!lua flags=allow-oom
-- Stops every instance from polling a provider for a while.
-- uses: base
local key, pause_ms = P .. 'poll-clock:' .. ARGV[1], tonumber(ARGV[2])
local resume = now_us + pause_ms * 1000
if resume > (tonumber(call('GET', key)) or 0) then call('SET', key, resume, 'PX', pause_ms + 60000) end
