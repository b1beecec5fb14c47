-- All instances share `poll-clock:<source>`, which moves one gap for each request to the provider, and may lag behind
-- now by one burst. Returns how many requests may go now, and a function that spends some of them.
local function rate_allowance(source, gap_us, burst)
  local key = P .. 'poll-clock:' .. source
  local clock = math.max(tonumber(call('GET', key)) or 0, now_us - burst * gap_us)
  local function spend(count)
    if count > 0 then call('SET', key, clock + count * gap_us, 'PX', math.ceil(burst * gap_us / 1000)) end
  end
  return math.floor((now_us - clock) / gap_us), spend
end
