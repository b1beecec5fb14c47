-- An approval is one JSON document, `approval:<id>`; gateway/store/records.py describes it.
local MAX_TIMELINE = 40

local emitted = 0
local function approval_event(state, request_key, origin, rest)
  emitted = emitted + 1
  local id, type = 'evt_' .. string.sub(redis.sha1hex(digits(now_us) .. emitted .. rest), 1, 26), 'custody.approval.' .. state
  return {id = id, shelf = type, origin = origin, draft = '{"evt_id":"' .. id .. '","type":"' .. type
    .. '","version":1,"lifecycle_state":"' .. state .. '","request":'
    .. (request_key and cjson.encode({idempotency_key = request_key}) or '{}') .. ',' .. rest .. '}'}
end

local function load_approval(id)
  local document = call('GET', P .. 'approval:' .. id)
  return document and cjson.decode(document) or nil
end

local function new_approval(provider, subject_id, domain_id)
  return {provider = provider, subject_id = subject_id, domain_id = domain_id, status = 'pending',
    rank = digits(now_us), timeline = {}}
end

-- A repeated entry is counted, and a full timeline loses its middle, so that both ends of the story stay.
local function note(approval, kind, detail)
  local timeline = approval.timeline
  local last = timeline[#timeline]
  if last and last.kind == kind and last.detail == detail then
    last.count, last.at = (last.count or 1) + 1, now
    return
  end
  if #timeline >= MAX_TIMELINE then
    table.remove(timeline, MAX_TIMELINE / 2)
  end
  timeline[#timeline + 1] = {at = now, kind = kind, detail = detail}
end

-- The signal to send next. One approval's signals go in order.
local function next_signal(approval)
  for _, signal in ipairs(approval.signals or {}) do
    if signal.queued then return signal end
  end
end

local function dispatch_state(approval)
  if not approval.signals then return 'none' end
  local queued = next_signal(approval)
  if queued then return queued.state end
  for _, signal in ipairs(approval.signals) do
    if signal.state ~= 'settled' then return signal.state end
  end
  return 'settled'
end

-- Queues a signal again, and all that followed it, so that the monitor still hears the last word last.
local function requeue_from(approval, first)
  for index = first, #approval.signals do
    local signal = approval.signals[index]
    signal.queued, signal.state, signal.unmatched_since = true, 'pending', nil
  end
end

local function search_term(text)
  return string.sub(redis.sha1hex(text), 1, 12)
end

-- Each approval is in exactly one of these sets. A filtered list merges the sets that fit.
local function facet_of(approval)
  return approval.provider .. ':' .. approval.status .. ':' .. approval.dispatch
end

local function index_approval(id, approval, old_facet)
  local facet = facet_of(approval)
  if facet ~= old_facet then
    if old_facet then call('ZREM', P .. 'approvals:' .. old_facet, id) end
    call('ZADD', P .. 'approvals:' .. facet, approval.rank, id)
  end
  if approval.reversed then call('ZADD', P .. 'approvals:reversed', approval.reversed, id) end
  if approval.dispatch == 'settled' then
    call('ZADD', P .. 'expiring', approval.updated_at, id)
  elseif old_facet and string.sub(old_facet, -8) == ':settled' then
    call('ZREM', P .. 'expiring', id)
  end
  if approval.queued_at then
    call('ZADD', P .. 'unsettled', approval.queued_at, id)
  elseif old_facet then
    call('ZREM', P .. 'unsettled', id)
  end
end

local function index_term(id, text)
  call('ZADD', P .. 'search', 0, search_term(text) .. id)
end

local function set_external_id(id, approval, external_id)
  if external_id and not approval.external_id then
    approval.external_id = external_id
    index_term(id, external_id)
  end
end

local function save_approval(id, approval)
  local old_facet = approval.facet
  if not old_facet then index_term(id, approval.subject_id) end
  approval.dispatch, approval.updated_at = dispatch_state(approval), now
  approval.queued_at = next_signal(approval) and (approval.queued_at or now) or nil
  approval.facet = facet_of(approval)
  index_approval(id, approval, old_facet)
  local document = cjson.encode(approval)
  call('SET', P .. 'approval:' .. id, document)
  return document
end
