local function claim_approvals(queue, count, lease_ms)
  local keys, token = claim(queue, count, lease_ms)
  local reply = {token}
  for _, key in ipairs(keys) do
    local document = call('GET', P .. 'approval:' .. key)
    if document then reply[#reply + 1] = {key, document} else unschedule(queue, key) end
  end
  return reply, #keys
end
