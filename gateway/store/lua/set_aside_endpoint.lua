#!lua flags=allow-oom
-- Moves an endpoint to the hash `damaged`, if it is still as the caller read it, and puts ARGV[3] in its place.
-- uses: base
local id, document, replacement = ARGV[1], ARGV[2], ARGV[3]
if call('HGET', P .. 'endpoints', id) ~= document then return 0 end
call('HSET', P .. 'damaged', 'endpoint:' .. id, document)
call('HSET', P .. 'endpoints', id, replacement)
call('SET', P .. 'endpoints-version', now_us)
return 1
