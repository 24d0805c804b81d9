-- Some trades' `anchors` as they were when the job first asked for them; '' for none. The job holds them from then on,
-- so that neither a retry nor a replay depends on what has expired or been forgotten since.
-- Anchors of format 2 need the `quotes` of their surfaces, which are had in the same way.
local turn, what = ARGV[1], ARGV[2]
local id = holding(turn)
if not id then return false end

local caller, batch, replay = fields(id, 'caller', 'batch', 'replay')
local found = {}
for index = 3, #ARGV do
  local name = ARGV[index]
  local copy = call('HGET', job_key(batch or id) .. ':quotes', what .. ':' .. name)
  if not copy and not replay then
    local surface = 'requote:surface:' .. caller .. ':' .. name
    copy = what == 'anchors' and stored_anchors(caller, name) or call('HGET', surface, 'quotes') or ''
    keep_with_job(batch or id, caller, ':quotes', what .. ':' .. name, copy)
  end
  found[index - 2] = copy or ''
end
return found
