-- KEYS[1] is the prefix. Its hash tag puts every key in one slot, so a script may name keys as it goes.
local P, call = KEYS[1], redis.call
local time = call('TIME')
local now_us = time[1] * 1000000 + time[2]
local now = math.floor(now_us / 1000)

-- Redis 7.0's cjson and Lua's own tostring keep 14 digits, and microseconds need 16.
local function digits(number)
  return string.format('%d', number)
end

-- A due time that has passed whatever the clock says, and that keeps items in the order of their seq.
local function at_once(seq)
  return digits(seq - 2 ^ 52)
end

local function optional(argument)
  return argument ~= '' and argument or nil
end
