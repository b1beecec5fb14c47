#!lua flags=allow-oom
-- commit.lua, for the steps that finish work or free memory, which a full store must still take.
-- uses: base, damage, queue, events, inbox, commit
return commit(cmsgpack.unpack(ARGV[1]))
