#!lua flags=allow-oom
-- Takes damaged parts out of a key of the Redis type ARGV[2], and keeps a copy in `damaged` under the name ARGV[3].
-- ARGV[4] on are one member of a list or sorted set, or a hash's fields, each with the value that the caller read.
-- Returns 1 if it took any.
-- uses: base, damage
local name, kind, label = ARGV[1], ARGV[2], ARGV[3]
local key, copy, taken = P .. name, ARGV[4], 0
local found = call('TYPE', key).ok
if found ~= kind and found ~= 'none' then set_aside(name) end
if not copy then return 0 end
if kind == 'list' then
  local members = call('LRANGE', key, 0, -1) -- Our lists are short.
  call('DEL', key)
  for index = #members, 1, -1 do
    if members[index] == copy then taken = 1 else call('LPUSH', key, members[index]) end
  end
elseif kind == 'zset' then
  taken = call('ZREM', key, copy)
else
  copy = content_of(name)
  for index = 4, #ARGV, 2 do
    if call('HGET', key, ARGV[index]) == ARGV[index + 1] then taken = call('HDEL', key, ARGV[index]) end
  end
end
if taken == 0 then return 0 end
call('HSET', P .. 'damaged', label, copy)
return 1
