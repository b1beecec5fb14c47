-- Runs `work` on each argument, which is MessagePack from a caller of its own. One's error is only that one's reply.
local function for_each_caller(work)
  local replies = {}
  for index, argument in ipairs(ARGV) do
    local done, reply = pcall(work, cmsgpack.unpack(argument))
    replies[index] = done and reply or not done and {err = type(reply) == 'table' and reply.err or 'ERR ' .. reply}
  end
  return replies
end
