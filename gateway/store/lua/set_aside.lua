#!lua flags=allow-oom
-- Moves a record to the hash `damaged`, if it is still as the caller read it, and puts any ARGV[4] in its place.
-- ARGV[5] on are sorted sets that it leaves. Returns 1 if there was a record to move.
-- uses: base, damage
local kind, id, document, replacement = ARGV[1], ARGV[2], ARGV[3], optional(ARGV[4])
local name = kind .. ':' .. id
local found = call('GET', P .. name)
if found and found ~= document then return 0 end
if found then call('HSET', P .. 'damaged', name, found) end
if replacement then call('SET', P .. name, replacement) else call('DEL', P .. name) end
for index = 5, #ARGV do call('ZREM', P .. ARGV[index], id) end
return found and 1 or 0
