#!lua flags=allow-oom
-- Leases an endpoint's due jobs. The endpoint comes with them, so a change to it holds at once on every instance.
-- Returns {lease token, now, endpoint, {job id, job or '', envelope}, ...}.
-- uses: base, queue, damage, envelopes, deliveries
local ids, token = claim('deliveries:' .. ARGV[1], ARGV[2], ARGV[3])
local reply = {token, now, call('HGET', P .. 'endpoints', ARGV[1])}
for _, id in ipairs(ids) do
  local _, event_id = job_parts(id)
  local parts = stored_envelope(event_id)
  if parts then
    reply[#reply + 1] = {id, call('GET', P .. 'job:' .. id) or '', parts}
  else
    remove_job(id)
    unschedule('deliveries:' .. ARGV[1], id) -- A damaged id may name another queue.
    count_in('stats:' .. ARGV[1], 'given_up', 1)
  end
end
return reply
