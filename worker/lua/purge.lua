-- Remove some of the jobs that ended at least ARGV[1] seconds ago. Returns how many, and whether there may be more.
local removed = 0
for _, caller in ipairs(call('HKEYS', USAGE)) do
  removed = removed + remove_through(caller, jobs_by_end, now - ARGV[1] * 1000, purge)
end
return {removed, may_remove() and 0 or 1}
