-- For a turn in progress: `void` if it no longer holds its work, and is over; else whether its job is `alone` in the
-- queues, so that there is no guest to ask for.
local id = holding(ARGV[1])
if not id then
  release(ARGV[1])
  return 'void'
end
local queues = call('ZRANGE', SHARES, 0, 1)
local waiting = #queues == 1 and call('ZRANGE', queues[1], 0, 1) or queues
return (#waiting == 0 or (#waiting == 1 and waiting[1] == id)) and 'alone' or 'others'
