-- Some trades' `anchors`, or some surfaces' `quotes`, as they were when the job first asked for them; '' for none.
-- The job has its own copy, so that neither a retry nor a replay depends on what has expired or been forgotten since.
local turn, what = ARGV[1], ARGV[2]
local id = holding(turn)
if not id then return false end

local caller, batch, replay = fields(id, 'caller', 'batch', 'replay')
local copies, found = job_key(batch or id) .. ':quotes', {}
for index = 3, #ARGV do
  local name = ARGV[index]
  local copy = call('HGET', copies, what .. ':' .. name)
  if not copy and not replay then
    copy = what == 'anchors' and stored_anchors(caller, name) or call('HGET', surface_key(caller, name), 'quotes')
    call('HSET', copies, what .. ':' .. name, copy or '')
  end
  found[index - 2] = copy or ''
end
return found
