#!lua flags=allow-oom
-- Leases due polls, as many as the source's rate allows. Returns {lease token, {key, approval}, ...}.
-- uses: base, damage, queue, claim_approvals, rate
local source, count, lease_ms = ARGV[1], tonumber(ARGV[2]), ARGV[3]
local allowed, spend = rate_allowance(source, tonumber(ARGV[4]), tonumber(ARGV[5]))
if allowed < 1 then return {0} end
local reply, claimed = claim_approvals('polls:' .. source, math.min(count, allowed), lease_ms)
spend(claimed)
return reply
