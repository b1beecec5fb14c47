#!lua flags=allow-oom
-- Notes how an attempt to signal went. Where another signal is ready behind it, the caller keeps the lease.
-- Returns {lease token or 0, the approval if the lease is kept}, or nil if the store no longer knows the signal.
-- uses: base, queue, approvals
local id, token, position, decision, result, detail = ARGV[1], ARGV[2], tonumber(ARGV[3]), ARGV[4], ARGV[5], ARGV[6]
local retry_ms, lease_ms, unmatched_ms = tonumber(ARGV[7]), tonumber(ARGV[8]), tonumber(ARGV[9])

local approval = load_approval(id)
local signal = approval and approval.signals and approval.signals[position]
if not signal or signal.decision ~= decision then return nil end
-- Once a lease has passed to someone else, the outcome is theirs to note.
if not holds_lease('signals', id, token) then return {0} end

signal.attempts, signal.error = (signal.attempts or 0) + 1, optional(detail)
local overtaken = next_signal(approval) ~= signal
if overtaken then
  -- A redrive queued an earlier signal meanwhile. This one follows it again, so that the last word comes last.
  signal.state = 'pending'
elseif result == 'settled' then
  -- Earlier signals of this decision have the same id, so the monitor has those too.
  for index = 1, position do
    local earlier = approval.signals[index]
    if earlier.decision == decision then earlier.state, earlier.queued, earlier.error = 'settled', nil, nil end
  end
elseif result == 'refused' then
  signal.state, signal.queued = 'refused', nil
elseif result == 'unmatched' then
  signal.state, signal.unmatched_since = 'unmatched', signal.unmatched_since or now
  if now - signal.unmatched_since >= unmatched_ms then signal.queued = nil end
else
  signal.state = 'pending'
end
note(approval, result, optional(detail))

local document = save_approval(id, approval)
if signal.queued and not overtaken then
  schedule('signals', id, now_us + retry_ms * 1000)
elseif next_signal(approval) then
  return {lease('signals', id, lease_ms), document}
else
  unschedule('signals', id)
end
return {0}
