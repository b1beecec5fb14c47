#!lua flags=allow-oom
-- Leases events that have not been fanned out. Returns {lease token, the endpoints' version, {id, envelope}, ...}.
-- uses: base, queue, damage, envelopes
local ids, token = claim('outbox', ARGV[1], ARGV[2])
local reply = {token, call('GET', P .. 'endpoints-version')}
for _, id in ipairs(ids) do
  local parts = stored_envelope(id)
  if parts then reply[#reply + 1] = {id, parts} else unschedule('outbox', id) end
end
return reply
