#!lua flags=no-writes
-- Reads the events ARGV[3] on, and stops after the one that passes ARGV[1] bytes. ARGV[2] is a JSON list of fields,
-- of which the first two hold the envelope. A key that is not a hash has no fields.
local left, fields, reply = tonumber(ARGV[1]), cjson.decode(ARGV[2]), {}
for index = 3, #ARGV do
  local values = redis.pcall('HMGET', KEYS[1] .. 'event:' .. ARGV[index], unpack(fields))
  reply[#reply + 1] = values.err and {} or values
  left = left - #(values[1] or values[2] or '')
  if left < 0 then break end
end
return reply
