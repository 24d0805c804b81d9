-- Live worker processes, unfinished quotes, jobs waiting for a turn in each lane, the running totals, and the memory.
local quotes, batches, unfinished = 0, 0, 0
for _, count in ipairs(call('HVALS', PENDING)) do unfinished = unfinished + count end
for _, queue in ipairs(call('ZRANGE', SHARES, 0, -1)) do
  if holds_bulk(queue) then batches = batches + call('ZCARD', queue) else quotes = quotes + call('ZCARD', queue) end
end
local used, capacity = memory()
return {
  call('ZCOUNT', WORKERS, now, '+inf'),
  unfinished,
  {quotes, batches, call('ZCARD', REFINING) + call('ZCARD', REQUOTED)},
  call('HGETALL', COUNTS),
  {used, capacity},
}
