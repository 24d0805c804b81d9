-- Live worker processes, unfinished quotes, jobs waiting for a turn in each lane, and the running totals.
local unfinished = 0
for _, count in ipairs(call('HVALS', PENDING)) do unfinished = unfinished + count end
return {
  call('ZCOUNT', WORKERS, now, '+inf'),
  unfinished,
  {
    call('ZCOUNT', READY, 0, BATCH_QUOTE - 1),
    call('ZCOUNT', READY, BATCH_QUOTE, REFINEMENT - 1),
    call('ZCOUNT', READY, REFINEMENT, '+inf') + call('ZCARD', REQUOTED),
  },
  call('HGETALL', COUNTS),
}
