-- What a turn lacks to rebuild a job's program: its inputs, the journal from `position` on, and for a step the
-- round's slices, with '' for any that time ran out before.
local turn, position, needs_inputs = unpack(ARGV)
local id, unit = holding(turn)
if not id then
  release(turn)
  return false
end

local parts = {}
if unit == STEP then
  for index = 1, fields(id, 'slices') or 0 do parts[index] = call('HGET', job_key(id) .. ':parts', index - 1) or '' end
end
local inputs = needs_inputs == '1' and {fields(id, 'request', 'anchors', 'markets', 'task')} or {}
return {inputs, call('LRANGE', job_key(id) .. ':journal', position, -1), parts}
