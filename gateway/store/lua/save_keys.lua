#!lua flags=allow-oom
-- Replaces the record of the master keys if it is still as the caller read it. Returns 1, or 0 if it has changed.
-- uses: base, damage
if (call('GET', P .. 'keys:master') or '') ~= ARGV[1] then return 0 end
call('SET', P .. 'keys:master', ARGV[2])
return 1
