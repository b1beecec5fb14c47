#!lua flags=allow-oom
-- Leases events that have not been fanned out. Returns {lease token, the endpoints' version, envelope, ...}.
-- uses: base, queue, events
local ids, token = claim('outbox', ARGV[1], ARGV[2])
local reply = {token, call('GET', P .. 'endpoints-version')}
for _, id in ipairs(ids) do
  local body = stored_envelope(P .. 'event:' .. id)
  if body then reply[#reply + 1] = body else unschedule('outbox', id) end
end
return reply
