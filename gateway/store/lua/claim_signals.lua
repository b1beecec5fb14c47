#!lua flags=allow-oom
-- Leases approvals whose next signal is due. Returns {lease token, approval, ...}.
-- uses: base, queue
local ids, token = claim('signals', ARGV[1], ARGV[2])
local reply = {token}
for _, id in ipairs(ids) do
  local document = call('GET', P .. 'approval:' .. id)
  if document and string.find(document, '"queued":true', 1, true) then
    reply[#reply + 1] = document
  else
    unschedule('signals', id)
  end
end
return reply
