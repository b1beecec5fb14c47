#!lua
-- Queues one job outside the fan-out: a manual retry, or with ARGV[4] a new event for one endpoint. Once for each
-- operation, even if the job has been done and is gone.
-- uses: base, damage, queue, events, deliveries
local operation, job_id, job, event = ARGV[1], ARGV[2], ARGV[3], optional(ARGV[4])
if not call('SET', P .. 'enqueued:' .. operation, 1, 'NX', 'EX', 86400) then return end
if event then append_event(cjson.decode(event)) end
local _, event_id = job_parts(job_id)
if add_job(job_id, job) and not event then list_on_event(event_id, 'resends', job_id) end
