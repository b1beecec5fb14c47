#!lua flags=allow-oom
-- Replaces each approval that is still as the caller read it. ARGV is key, old record, new record, and so on.
-- Returns how many it replaced.
local count = 0
for index = 1, #ARGV, 3 do
  local key = KEYS[1] .. 'approval:' .. ARGV[index]
  if redis.call('GET', key) == ARGV[index + 1] then
    redis.call('SET', key, ARGV[index + 2])
    count = count + 1
  end
end
return count
