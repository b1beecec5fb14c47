#!lua flags=no-writes
-- The endpoints that have a job due.
-- uses: base
local due = {}
for _, id in ipairs(call('HKEYS', P .. 'endpoints')) do
  if call('ZCOUNT', P .. 'due:deliveries:' .. id, '-inf', now_us) > 0 then due[#due + 1] = id end
end
return due
