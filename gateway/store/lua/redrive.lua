#!lua
-- Queues an approval's signals again: from the first unsettled one, or all of them. Returns the approval.
-- uses: base, queue, approvals
local id, operation, who = ARGV[1], ARGV[2], ARGV[3]
local approval = load_approval(id)
if not approval then return nil end
if approval.signals and approval.redrive ~= operation then
  local first = 1
  for index = #approval.signals, 1, -1 do
    if approval.signals[index].state ~= 'settled' then first = index end
  end
  requeue_from(approval, first)
  approval.redrive = operation
  note(approval, 'redriven', 'by ' .. who)
  hasten('signals', id, now_us)
end
return save_approval(id, approval)
