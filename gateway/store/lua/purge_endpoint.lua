#!lua flags=allow-oom
-- Removes up to ARGV[2] of an endpoint's jobs, attempts and receipts. ARGV[3] on are the sets that list the last two.
-- Once none is left it removes the endpoint too, and returns 1.
-- uses: base, queue, damage, deliveries
local id, left = ARGV[1], tonumber(ARGV[2])
local queue = 'deliveries:' .. id

local function take(set)
  local ids = left > 0 and call('ZRANGE', P .. set, 0, left - 1) or {}
  left = left - #ids
  return ipairs(ids)
end

local function unlist_attempt(attempt_id)
  local event_id = members_of(redis.pcall('GET', P .. 'attempt:' .. attempt_id)).event_id
  local listed = type(event_id) == 'string' and event_field(event_id, 'attempts') or ''
  local first, last = string.find(listed, attempt_id .. ' ', 1, true)
  if first then
    call('HSET', P .. 'event:' .. event_id, 'attempts', string.sub(listed, 1, first - 1) .. string.sub(listed, last + 1))
  end
end

for _, job_id in take('due:' .. queue) do
  remove_job(job_id)
  unschedule(queue, job_id) -- A damaged id may name another queue.
end
for index = 3, #ARGV do
  local kind = string.match(ARGV[index], '^(%a+)s:')
  for _, record_id in take(ARGV[index]) do
    if kind == 'attempt' then unlist_attempt(record_id) end
    call('DEL', P .. kind .. ':' .. record_id)
    call('ZREM', P .. ARGV[index], record_id)
  end
end
if left == 0 then return 0 end

for _, name in ipairs({'leases:' .. queue, 'stats:' .. id, 'recoveries:' .. id}) do call('DEL', P .. name) end
call('HDEL', P .. 'endpoints', id)
call('SET', P .. 'endpoints-version', now_us)
return 1
