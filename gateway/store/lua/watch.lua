#!lua
-- Notes that an approval is awaited, because it was registered or seen in an intermediate event, and has it polled.
-- Returns the approval.
-- uses: base, queue, events, approvals
local id, sighting = ARGV[1], cjson.decode(ARGV[2])
local approval = load_approval(id) or new_approval(sighting.provider, sighting.subject_id, sighting.domain_id)

approval.key_id, approval.wallet_id = sighting.key_id or approval.key_id, sighting.wallet_id or approval.wallet_id
set_external_id(id, approval, sighting.external_id)
if not sighting.registration then
  note(approval, 'intermediate', sighting.label)
elseif not approval.registered then
  approval.registered, approval.request_key = true, sighting.request_key
  note(approval, 'registered', sighting.label)
  if approval.status == 'pending' then
    append_event(approval_event('pending', approval.request_key, nil, sighting.registration))
  end
end

if approval.status == 'pending' and sighting.poll_ms then
  if not approval.watch or approval.watch.state ~= 'polling' then
    approval.watch = {state = 'polling', since = now}
  end
  hasten('polls:' .. approval.provider, id, now_us + sighting.poll_ms * 1000)
end
return save_approval(id, approval)
