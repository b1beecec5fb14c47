#!lua
-- Marks a new store with our format, and returns the format that it holds. Having no flags, this script is refused by
-- a store that is full or read-only even though it seldom writes, which makes it the health check.
local key = KEYS[1] .. 'format'
local format = redis.call('GET', key)
if not format then redis.call('SET', key, ARGV[1]) end
return format
