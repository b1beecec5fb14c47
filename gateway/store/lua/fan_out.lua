#!lua flags=allow-oom
-- Replaces leased events in the outbox by their jobs. ARGV[2] is {event id: {job id: job}}.
-- uses: base, damage, queue, deliveries
for event_id, jobs in pairs(cjson.decode(ARGV[2])) do
  if holds_lease('outbox', event_id, ARGV[1]) then
    for job_id, job in pairs(jobs) do add_job(job_id, job) end
    unschedule('outbox', event_id)
  end
end
