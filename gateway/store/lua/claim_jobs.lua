#!lua flags=allow-oom
-- Leases an endpoint's due jobs. The endpoint comes with them, so a change to it holds at once on every instance.
-- Returns {lease token, now, endpoint, job, envelope, job, envelope, ...}.
-- uses: base, queue, events, deliveries
local ids, token = claim('deliveries:' .. ARGV[1], ARGV[2], ARGV[3])
local reply = {token, now, call('HGET', P .. 'endpoints', ARGV[1])}
for _, id in ipairs(ids) do
  local _, event_key = job_parts(id)
  local job, body = call('GET', P .. 'job:' .. id), stored_envelope(event_key)
  if job and body then
    reply[#reply + 1] = job
    reply[#reply + 1] = body
  else
    remove_job(id)
  end
end
return reply
