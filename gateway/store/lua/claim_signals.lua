#!lua flags=allow-oom
-- Leases approvals whose next signal is due. Returns {lease token, {key, approval}, ...}.
-- uses: base, damage, queue, claim_approvals
return (claim_approvals('signals', ARGV[1], ARGV[2]))
