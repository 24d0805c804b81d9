-- A worker process says that it is alive, renews its leases, takes back the work of those that are not, and sweeps.
-- Returns the jobs taken back, and which of the jobs and live books named from FIRST_KEPT on are no more.
local worker, turns, lease, share, max_tries, gave_up = unpack(ARGV, 1, 6)
local FIRST_KEPT = 7
lease = tonumber(lease)

-- While Redis was away nobody could renew, so that time counts against no lease.
local gap = math.max(now - (call('HGET', IDLE, 'swept') or now), 0)
if gap > lease / 2 then
  for _, other in ipairs(call('ZRANGE', LEASES, 0, -1)) do call('ZINCRBY', LEASES, gap, other) end
end
for turn in string.gmatch(turns, '%S+') do call('ZADD', LEASES, 'XX', now + lease, turn) end
call('ZADD', WORKERS, now + lease / 2, worker)
call('ZREMRANGEBYSCORE', WORKERS, 0, now)

local lost = {}
for _, dead in ipairs(call('ZRANGE', LEASES, 0, now, 'BYSCORE')) do
  local id, unit = holding(dead)
  release(dead)
  if id then
    lost[#lost + 1] = id
    call('HINCRBY', COUNTS, 'lost_turns', 1)
    -- Tries are counted for each unit of work, so a long job outlives any number of unrelated deaths.
    if call('HINCRBY', job_key(id) .. ':parts', 'tries:' .. unit, 1) >= tonumber(max_tries) then
      close(id, 'failed', gave_up)
    else
      put_back(id, unit)
    end
  end
end

local workers = call('ZCARD', WORKERS)
local rate = share * workers
local credit = math.min((call('HGET', IDLE, 'credit') or 0) + rate * gap / 1000, rate * 4)
call('HSET', IDLE, 'swept', now, 'credit', credit, 'owed', rate * 2)

-- Tasks die with the worker that fetched them. They carry nothing, so new ones will do.
if most_urgent() then wake(workers) elseif call('EXISTS', REQUOTED) == 1 and may_refine() then wake(1) end

for _, caller in ipairs(call('HKEYS', USAGE)) do sweep(caller) end

local over = {}
for index = FIRST_KEPT, #ARGV do
  local id = ARGV[index]
  if not is_live(fields(id, 'status')) and call('EXISTS', live_key(id)) == 0 then over[#over + 1] = id end
end
return {lost, over}
