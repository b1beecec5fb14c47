-- A job is one event owed to one endpoint: `job:<endpoint id>:<event id>[:<suffix>]`, in the endpoint's own queue.
-- While an event has jobs, its `holds` keeps it from expiring.

local function job_parts(job_id)
  local endpoint_id, event_id = string.match(job_id, '^([^:]+):([^:]+)')
  return 'deliveries:' .. endpoint_id, P .. 'event:' .. event_id
end

local function add_job(job_id, job)
  local queue, event_key = job_parts(job_id)
  local seq = call('HGET', event_key, 'seq')
  if not seq or not call('SET', P .. 'job:' .. job_id, job, 'NX') then return false end
  call('HINCRBY', event_key, 'holds', 1)
  call('ZADD', P .. 'due:' .. queue, at_once(seq), job_id)
  return true
end

local function remove_job(job_id)
  local queue, event_key = job_parts(job_id)
  unschedule(queue, job_id)
  if call('DEL', P .. 'job:' .. job_id) == 1 and call('EXISTS', event_key) == 1 then
    call('HINCRBY', event_key, 'holds', -1)
  end
end

-- Attempts and receipts are listed by endpoint and status, and expire with their event.
local function file_record(kind, record)
  call('SET', P .. kind .. ':' .. record.id, record.document)
  call('ZADD', P .. kind .. 's:' .. record.endpoint_id .. ':' .. record.status, record.rank, record.id)
end

local function unlist_record(kind, id)
  local document = call('GET', P .. kind .. ':' .. id)
  if not document then return nil end
  local old = cjson.decode(document)
  call('ZREM', P .. kind .. 's:' .. old.endpoint_id .. ':' .. old.status, id)
  return old
end

local function save_attempt(attempt)
  local event_key = P .. 'event:' .. attempt.event_id
  if call('EXISTS', event_key) == 0 then return end
  if not unlist_record('attempt', attempt.id) then
    call('HSET', event_key, 'attempts', (call('HGET', event_key, 'attempts') or '') .. attempt.id .. ' ')
  end
  file_record('attempt', attempt)
end

-- A receipt's id is its attempt's under another prefix.
local function receipt_id_of(attempt_id)
  return 'whr_' .. string.sub(attempt_id, 5)
end
