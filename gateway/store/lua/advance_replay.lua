#!lua
-- Queues one page of a replay or a recovery and moves its cursor, if it is still as the caller read it (or, for a
-- first page, has not begun). Without `rest` it ends, and a recovery then leaves its `result`.
-- uses: base, queue, events, damage, deliveries, recoveries
local expected, step = ARGV[1], cjson.decode(ARGV[2])
local id, key = step.id, P .. 'replay:' .. step.id
if (call('GET', key) or '') ~= expected then return end
if expected == '' and not call('SET', P .. 'enqueued:' .. id, 1, 'NX', 'EX', 86400) then return end
if not has_endpoint(step.endpoint_id) then step = {} end

for _, send in ipairs(step.sends or {}) do
  if send.copy then
    append_event(send.copy)
    if add_job(send.job_id, send.job) then list_on_event(send.original_id, 'resends', send.job_id) end
  elseif lacks(step.endpoint_id, send.original_id) then
    add_job(send.job_id, send.job)
  end
end
if step.rest then
  call('SET', key, step.rest)
  return schedule('replays', id, now_us)
end
call('DEL', key)
unschedule('replays', id)
if step.result then
  local results = P .. 'recoveries:' .. step.endpoint_id
  call('LPUSH', results, step.result)
  call('LTRIM', results, 0, ARGV[3] - 1)
end
