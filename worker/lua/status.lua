-- Live worker processes, unfinished quotes, jobs waiting for a turn in each lane, the running totals, and the memory.
local quotes, batches = 0, 0
for _, queue in ipairs(call('ZRANGE', SHARES, 0, -1)) do
  if holds_batches(queue) then batches = batches + call('ZCARD', queue) else quotes = quotes + call('ZCARD', queue) end
end
local used, capacity = memory()
return {
  call('ZCOUNT', WORKERS, now, '+inf'),
  unfinished_quotes(),
  {quotes, batches, call('ZCARD', REFINING) + call('ZCARD', REQUOTED)},
  call('HGETALL', COUNTS),
  {used, capacity},
}
