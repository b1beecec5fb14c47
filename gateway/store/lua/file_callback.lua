#!lua
-- Keeps a callback that changes no approval. Returns 1, or nil if what it was to replace is not there.
-- uses: base, damage, inbox
return file_callback(cmsgpack.unpack(ARGV[1]))
