#!lua flags=allow-oom
-- Leases replays that have events left. Returns their records.
-- uses: base, queue
local reply = {}
for _, id in ipairs((claim('replays', ARGV[1], ARGV[2]))) do
  local replay = call('GET', P .. 'replay:' .. id)
  if replay then reply[#reply + 1] = replay else unschedule('replays', id) end
end
return reply
