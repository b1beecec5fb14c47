#!lua
-- Queues one page of a replay and moves its cursor, if the replay is still as the caller read it (or, for a first
-- page, has not begun). An empty ARGV[3] ends it. ARGV[4] is a list of {event, job id, job}.
-- uses: base, queue, events, deliveries
local id, expected, replay = ARGV[1], ARGV[2], ARGV[3]
local key = P .. 'replay:' .. id
if (call('GET', key) or '') ~= expected then return end
if expected == '' and not call('SET', P .. 'enqueued:' .. id, 1, 'NX', 'EX', 86400) then return end
for _, entry in ipairs(cjson.decode(ARGV[4])) do
  append_event(entry[1])
  add_job(entry[2], entry[3])
end
if replay == '' then
  call('DEL', key)
  unschedule('replays', id)
else
  call('SET', key, replay)
  schedule('replays', id, now_us)
end
