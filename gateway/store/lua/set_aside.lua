#!lua flags=allow-oom
-- Moves a record to the hash `damaged`, if it is still as the caller read it. ARGV[4] on are sorted sets that list it.
-- uses: base
local kind, id, document = ARGV[1], ARGV[2], ARGV[3]
local name = kind .. ':' .. id
if call('GET', P .. name) ~= document then return 0 end
call('HSET', P .. 'damaged', name, document)
call('DEL', P .. name)
for index = 4, #ARGV do call('ZREM', P .. ARGV[index], id) end
return 1
