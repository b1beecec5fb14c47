#!lua flags=allow-oom
-- Leases due polls, as many as the provider's rate allows. All instances share `poll-clock:<provider>`, which moves
-- one gap for each poll and may lag behind now by one burst. Returns {lease token, approval, ...}.
-- uses: base, queue
local provider, count, lease_ms, gap_us, burst = ARGV[1], tonumber(ARGV[2]), ARGV[3], tonumber(ARGV[4]), ARGV[5]
local key = P .. 'poll-clock:' .. provider
local clock = math.max(tonumber(call('GET', key)) or 0, now_us - burst * gap_us)
local allowed = math.min(count, math.floor((now_us - clock) / gap_us))
if allowed < 1 then return {0} end

local ids, token = claim('polls:' .. provider, allowed, lease_ms)
if #ids > 0 then call('SET', key, clock + #ids * gap_us, 'PX', math.ceil(burst * gap_us / 1000)) end
local reply = {token}
for _, id in ipairs(ids) do
  local document = call('GET', P .. 'approval:' .. id)
  if document then reply[#reply + 1] = document else unschedule('polls:' .. provider, id) end
end
return reply
