-- The event log. `event:<id>` holds an envelope, which never changes. `log:<shelf>` and `blocks:<chain>:<shelf>`
-- index it by time and by block, as text that sorts. An event's shelf is its type, or `direct` for a replay or test.

-- Microseconds, made unique. It keeps rising even if the store comes back empty.
local function next_seq()
  local seq = math.max((tonumber(call('GET', P .. 'seq')) or 0) + 1, wall_us)
  call('SET', P .. 'seq', seq)
  return seq
end

local function index_event(id, shelf, seq, chain, block)
  call('SADD', P .. 'shelves', shelf)
  call('ZADD', P .. 'log:' .. shelf, 0, seq .. ':' .. id)
  if block then
    call('ZADD', P .. 'blocks:' .. chain .. ':' .. shelf, 0, block .. ':' .. seq .. ':' .. id)
  end
end

-- `event.draft` is the envelope without its seq and time. It stays text, so that no number passes through Lua.
local function append_event(event)
  local id, key = event.id, P .. 'event:' .. event.id
  if call('EXISTS', key) == 1 then return end
  local seq = next_seq()
  local seq_text = digits(seq)
  call('HSET', key, 'draft', event.draft, 'shelf', event.shelf, 'seq', seq_text)
  if event.origin then call('HSET', key, 'origin', event.origin) end
  if event.chain then call('HSET', key, 'chain', event.chain, 'block', event.block or '') end
  index_event(id, event.shelf, seq_text, event.chain, event.block)
  if event.shelf ~= 'direct' and call('EXISTS', P .. 'endpoints') == 1 then
    call('ZADD', P .. 'due:outbox', at_once(seq), id)
  end
end
