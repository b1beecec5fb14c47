#!lua flags=allow-oom
-- For the holder of a job's lease: saves its record, if one is given, and then either renews the lease for ARGV[4] ms
-- or lets the job rest for that long. Returns the new token, 1 after letting go, or 0 if the lease has passed on.
-- uses: base, damage, queue
local job, token, move, ms, record = ARGV[1], ARGV[2], ARGV[3], ARGV[4], optional(ARGV[5])
local queue = 'sweeps:' .. job
if not holds_lease(queue, 'job', token) then return 0 end
if record then
  call('HSET', P .. 'sweeps', job, record)
  call('HDEL', P .. 'sweeps-off', job)
end
if move == 'renew' then return lease(queue, 'job', ms) end
schedule(queue, 'job', now_us + ms * 1000)
return 1
