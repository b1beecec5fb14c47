#!lua flags=no-writes
-- The first bytes of each of these approvals. They hold its checksum, so they change whenever it does.
local reply = {}
for index, key in ipairs(ARGV) do
  local record = redis.pcall('GET', KEYS[1] .. 'approval:' .. key)
  reply[index] = type(record) == 'string' and string.sub(record, 1, 19) or ''
end
return reply
