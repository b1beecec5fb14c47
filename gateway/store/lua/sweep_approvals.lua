#!lua flags=allow-oom
-- Removes approvals that settled longer ago than the retention period. Returns how many.
-- uses: base, approvals
local ids = call('ZRANGE', P .. 'expiring', '-inf', now - ARGV[1], 'BYSCORE', 'LIMIT', 0, ARGV[2])
for _, id in ipairs(ids) do
  local approval = load_approval(id)
  if approval then
    call('ZREM', P .. 'approvals:' .. approval.facet, id)
    call('ZREM', P .. 'search', search_term(approval.subject_id) .. id)
    if approval.external_id then call('ZREM', P .. 'search', search_term(approval.external_id) .. id) end
    call('ZREM', P .. 'approvals:reversed', id)
    call('DEL', P .. 'approval:' .. id)
  end
  call('ZREM', P .. 'expiring', id)
end
return #ids
