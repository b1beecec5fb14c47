#!lua flags=allow-oom
-- Notes a poll that decided nothing, and schedules the next one or ends the watch. Returns the watch's state.
-- uses: base, queue, approvals
local id, token, state, detail, retry_ms, give_up_ms = ARGV[1], ARGV[2], ARGV[3], ARGV[4], ARGV[5], tonumber(ARGV[6])
local claimed_version = tonumber(ARGV[7]) -- Its `updated_at` when the poll began.
local approval = load_approval(id)
if not approval or not approval.watch then return nil end
local queue, watch = 'polls:' .. approval.provider, approval.watch
if not holds_lease(queue, id, token) then return nil end

-- A registration during the poll may have brought what was missing.
if state == 'not_pollable' and approval.updated_at ~= claimed_version then state = 'polling' end
if state == 'polling' and now - watch.since >= give_up_ms then state = 'given_up' end
watch.state, watch.polls, watch.detail = state, (watch.polls or 0) + 1, detail
note(approval, state == 'polling' and 'polled' or state, detail)
if state == 'polling' then schedule(queue, id, now_us + retry_ms * 1000) else unschedule(queue, id) end
save_approval(id, approval)
return state
