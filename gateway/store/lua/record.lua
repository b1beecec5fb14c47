#!lua
-- Records a terminal event: the order rules, the signal to send, and the outbound events, all or nothing.
-- Returns {verdict, the position of this event's signal or 0, lease token or 0, the approval}.
-- uses: base, queue, events, approvals
local id, event, body, related, lease_ms = ARGV[1], cjson.decode(ARGV[2]), ARGV[3], ARGV[4], tonumber(ARGV[5])
local MAX_SIGNALS = 16

local approval = load_approval(id) or new_approval(event.provider, event.subject_id, event.domain_id)
local signals = approval.signals or {}
local position -- of the latest signal with the same decision
for index, signal in ipairs(signals) do
  if signal.decision == event.decision then position = index end
end

-- Orders are 64-bit, so they come as digits of one width and are compared as text.
local function judge()
  if approval.status == 'pending' then return 'decided' end
  if event.guessed and (approval.status == 'approved' or approval.reversed) then return 'ignored' end
  local ordered = event.order and approval.order
  if position then
    local higher = event.sequenced and ordered and event.order > approval.order
    return higher and not approval.polled and #signals < MAX_SIGNALS and 'advanced' or 'repeat'
  end
  if approval.guessed and event.conclusive then return 'reversal' end
  if ordered and (event.order < approval.order or event.sequenced and event.order == approval.order) then
    return 'stale'
  end
  return 'reversal'
end

local function emit(state, members)
  local new = approval_event(state, approval.request_key, event.origin, '"related":' .. related .. ',' .. members)
  append_event(new)
  return new.id
end

local verdict = judge()
if verdict == 'decided' then
  approval.status, approval.guessed, approval.polled = event.decision, event.guessed, event.polled
  approval.event_id = emit('final', '"payload":' .. body)
  if approval.watch then
    approval.watch = nil
    unschedule('polls:' .. approval.provider, id)
  end
elseif event.decision ~= approval.status then
  -- A signal begins with its `id`, and ends in `"supersedes":null}`.
  body = string.sub(body, 1, -6) .. string.match(signals[1].body, '"dec_%x+"') .. '}'
end
if verdict == 'reversal' then
  approval.reversed = now
  emit('retracted', '"supersedes":"' .. approval.event_id .. '","payload":' .. signals[1].body)
  approval.event_id = emit('final', '"payload":' .. body)
end

if verdict == 'stale' or verdict == 'ignored' then
  position = nil
else
  if verdict ~= 'repeat' then
    position = #signals + 1
    signals[position] = {decision = event.decision, body = body, state = 'pending', queued = true}
  elseif signals[position].state ~= 'settled' and not signals[position].queued then
    requeue_from(approval, position)
  end
  approval.signals = signals
  if event.order and (not approval.order or event.order > approval.order) then approval.order = event.order end
end
set_external_id(id, approval, event.external_id)
note(approval, verdict, event.label)

-- A monitor that took it during a store outage saw no `supersedes`, so a reversal is still owed.
local own = position and signals[position]
local taken = event.taken and event.decision == approval.status and next_signal(approval) == own
if own and own.queued and (event.builtin or taken) then
  own.state, own.queued = 'settled', nil
  note(approval, 'settled', taken and 'signalled during a store outage' or nil)
  if not next_signal(approval) then unschedule('signals', id) end
end

local token = 0
if own and own.queued then
  if lease_ms == 0 then
    hasten('signals', id, now_us)
  elseif verdict == 'decided' or lease_of('signals', id) <= now_us then
    token = lease('signals', id, lease_ms)
  end
end
return {verdict, position or 0, token, save_approval(id, approval)}
