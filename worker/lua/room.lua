-- The store's memory, and how room is made in it. Shared by the scripts that admit work, report and purge.

-- Under a volatile-* policy Redis evicts ended jobs and idempotency keys once it is full, so it must never get there.
-- Work is accepted only up to this share of maxmemory, with these bytes set aside for each quote that has yet to end.
local SAFE_SHARE, QUOTE_BYTES = 0.8, 2000
-- Where ended jobs give way, they do so until only this share of the capacity is used.
local EASY_SHARE = 0.9
-- The most that one script removes, since Redis serves nobody else meanwhile.
local MOST_REMOVALS = 2000

-- Bytes used, the bytes at which new work is refused (0 for no limit), and the policy. Nothing if INFO is denied.
local function memory()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return end
  local function stated(name) return string.match(info, '\n' .. name .. ':(%S+)') end
  local policy = stated('maxmemory_policy') or 'noeviction'
  local used = stated('used_memory') - (stated('mem_not_counted_for_evict') or 0)
  return used, (stated('maxmemory') or 0) * (policy == 'noeviction' and 1 or SAFE_SHARE), policy
end

local function unfinished_quotes()
  local total = 0
  for _, count in ipairs(call('HVALS', PENDING)) do total = total + count end
  return total
end

-- DEL and not UNLINK, so that the memory is free at once.
local function purge(id)
  local key, idempotency = job_key(id), fields(id, 'idempotency')
  if idempotency then call('DEL', idempotency) end
  call('ZREM', ENDED, id)
  call('DEL', key .. ':quotes', key .. ':results')
  return call('DEL', key)
end

-- Remove the oldest ended job. A feed of new trades would leave only anchors in the end, so while the caller has more
-- of those than there are ended jobs, its oldest anchor goes instead. Returns whether there was anything to remove.
local function give_way(caller)
  local anchors = anchors_by_expiry(caller)
  if call('ZCARD', anchors) > call('ZCARD', ENDED) then
    return forget_anchor(caller, call('ZRANGE', anchors, 0, 0)[1])
  end
  local oldest = call('ZRANGE', ENDED, 0, 0)[1]
  return oldest and call('HINCRBY', COUNTS, 'evicted_jobs', purge(oldest))
end

-- Why there is no room for `quotes` more quotes of `bytes` in all, or nothing if there is.
local function lack_of_room(caller, quotes, bytes, may_evict)
  local used, capacity, policy = memory()
  if not used or capacity == 0 then return end
  if string.find(policy, '^allkeys') then return 'evicts' end
  if policy ~= 'noeviction' then bytes = bytes + QUOTE_BYTES * (unfinished_quotes() + quotes) end
  local easy = EASY_SHARE * capacity
  if may_evict and bytes < easy then  -- nothing gives way to what could never fit
    for _ = 1, MOST_REMOVALS do
      if used + bytes <= easy or not give_way(caller) then break end
      used = memory()
    end
  end
  if used + bytes > capacity then return 'full' end
end
