#!lua flags=no-writes
-- Of the events ARGV[2] on, those that an endpoint lacks. Returns {{event id, 1 if it was tried there}, ...}.
-- uses: base, queue, deliveries, recoveries
local endpoint_id, reply = ARGV[1], {}

local function was_tried(event_id)
  for attempt_id in string.gmatch(event_field(event_id, 'attempts') or '', '%S+') do
    local attempt = redis.pcall('GET', P .. 'attempt:' .. attempt_id)
    if type(attempt) == 'string' and string.find(attempt, '"endpoint_id":"' .. endpoint_id .. '"', 1, true) then
      return 1
    end
  end
  return 0
end

for index = 2, #ARGV do
  if lacks(endpoint_id, ARGV[index]) then reply[#reply + 1] = {ARGV[index], was_tried(ARGV[index])} end
end
return reply
