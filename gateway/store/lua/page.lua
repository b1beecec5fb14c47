#!lua flags=no-writes
-- One page, newest first, of the records in several disjoint sorted sets. Returns {total, {id, record}, ...}.
-- A record that is listed but missing, or of another Redis type, is ''.
-- ARGV: the records' key prefix, offset, limit, then the sets.
-- uses: base
local kind, offset, limit = ARGV[1], tonumber(ARGV[2]), tonumber(ARGV[3])
local sets, total = {}, 0
for index = 4, #ARGV do
  local size = call('ZCARD', P .. ARGV[index])
  if size > 0 then sets[#sets + 1], total = P .. ARGV[index], total + size end
end
if offset >= total or limit == 0 then return {total} end

local function count_above(score)
  local count = 0
  for _, set in ipairs(sets) do count = count + call('ZCOUNT', set, '(' .. digits(score), '+inf') end
  return count
end

-- Bisects for the score at which the page starts, so that a deep page costs no more than a shallow one.
local top, skip = 2 ^ 52, 0
if offset > 0 then
  local low = 0
  while low < top do
    local middle = math.floor((low + top) / 2)
    if count_above(middle) <= offset then top = middle else low = middle + 1 end
  end
  skip = offset - count_above(top)
end

local entries = {}
for _, set in ipairs(sets) do
  local found = call('ZRANGE', set, digits(top), '-inf', 'BYSCORE', 'REV', 'LIMIT', 0, skip + limit, 'WITHSCORES')
  for index = 1, #found, 2 do entries[#entries + 1] = {tonumber(found[index + 1]), found[index]} end
end
table.sort(entries, function(a, b) return a[1] > b[1] or a[1] == b[1] and a[2] > b[2] end)

local reply = {total}
for index = skip + 1, math.min(#entries, skip + limit) do
  local id = entries[index][2]
  local document = redis.pcall('GET', P .. kind .. ':' .. id)
  reply[#reply + 1] = {id, type(document) == 'string' and document or ''}
end
return reply
