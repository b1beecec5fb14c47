#!lua flags=allow-oom
-- Leases replays and recoveries that have events left. Returns {{id, record}, ...}.
-- uses: base, queue, damage
local reply = {}
for _, id in ipairs((claim('replays', ARGV[1], ARGV[2]))) do
  local replay = call('GET', P .. 'replay:' .. id)
  if replay then reply[#reply + 1] = {id, replay} else unschedule('replays', id) end
end
return reply
