-- Remove some of the jobs that ended at least ARGV[1] seconds ago. Returns how many, and whether there may be more.
local due = call('ZRANGE', ENDED, 0, now - ARGV[1] * 1000, 'BYSCORE', 'LIMIT', 0, MOST_REMOVALS)
local removed = 0
for _, id in ipairs(due) do removed = removed + purge(id) end
return {removed, #due == MOST_REMOVALS and 1 or 0}
