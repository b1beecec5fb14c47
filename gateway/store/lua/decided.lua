#!lua flags=no-writes
-- Which of these approvals are decided. Quotes inside a JSON string are escaped, so outside text cannot match.
local decided = {}
for _, id in ipairs(ARGV) do
  local document = redis.call('GET', KEYS[1] .. 'approval:' .. id)
  if document and not string.find(document, '"status":"pending"', 1, true) then decided[#decided + 1] = id end
end
return decided
