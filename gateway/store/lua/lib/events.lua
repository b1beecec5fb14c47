-- The event log. `event:<id>` holds the envelope, which never changes. `log:<shelf>` and `blocks:<chain>:<shelf>`
-- index it by time and by block, as text that sorts. An event's shelf is its type, or `direct` for a replay or test.

-- Microseconds, made unique. It keeps rising even if the store comes back empty.
local function next_seq()
  local seq = math.max((tonumber(call('GET', P .. 'seq')) or 0) + 1, now_us)
  call('SET', P .. 'seq', seq)
  return seq
end

-- Lua here has no os.date. Years are counted from March, which puts the leap day last.
local function rfc3339(ms)
  local floor = math.floor
  local day, rest = floor(ms / 86400000) + 719468, ms % 86400000
  local era, day_of_era = floor(day / 146097), day % 146097
  local year = floor((day_of_era - floor(day_of_era / 1460) + floor(day_of_era / 36524) - floor(day_of_era / 146096)) / 365)
  local day_of_year = day_of_era - (365 * year + floor(year / 4) - floor(year / 100))
  local month = floor((5 * day_of_year + 2) / 153)
  return string.format('%04d-%02d-%02dT%02d:%02d:%02d.%03dZ',
    era * 400 + year + (month >= 10 and 1 or 0), (month + 2) % 12 + 1, day_of_year - floor((153 * month + 2) / 5) + 1,
    floor(rest / 3600000), floor(rest / 60000) % 60, floor(rest / 1000) % 60, rest % 1000)
end

local function index_event(id, shelf, seq, chain, block)
  call('SADD', P .. 'shelves', shelf)
  call('ZADD', P .. 'log:' .. shelf, 0, seq .. ':' .. id)
  if block then
    call('ZADD', P .. 'blocks:' .. chain .. ':' .. shelf, 0, block .. ':' .. seq .. ':' .. id)
  end
end

-- `event.rest` is the JSON members that follow `request`. They are text, so that no number passes through Lua.
local function append_event(event)
  if event.id and call('EXISTS', P .. 'event:' .. event.id) == 1 then return event.id end
  local seq = next_seq()
  local seq_text = digits(seq)
  local id = event.id or 'evt_' .. string.sub(redis.sha1hex(seq_text .. event.rest), 1, 26)
  local shelf = event.direct and 'direct' or event.type
  local state = event.type == 'webhook.test' and 'final' or string.match(event.type, '%.(%l+)$')
  local body = '{"evt_id":"' .. id .. '","type":"' .. event.type .. '","version":1,"lifecycle_state":"' .. state
    .. '","seq":' .. seq_text .. ',"created_at":"' .. rfc3339(math.floor(seq / 1000)) .. '","request":'
    .. (event.request_key and cjson.encode({idempotency_key = event.request_key}) or '{}') .. ',' .. event.rest .. '}'
  local key = P .. 'event:' .. id
  call('HSET', key, 'body', body, 'shelf', shelf, 'seq', seq_text, 'origin', event.origin or '')
  if event.chain then
    call('HSET', key, 'chain', event.chain, 'block', event.block or '')
  end
  index_event(id, shelf, seq_text, event.chain, event.block)
  if not event.direct and call('EXISTS', P .. 'endpoints') == 1 then
    call('ZADD', P .. 'due:outbox', seq, id)
  end
  return id
end
