-- The store's memory, each API key's share of it, and how room is made. Shared by the scripts that admit and report.

-- This much of the store is kept for the keys in equal parts. The rest goes to whoever needs it first.
local RESERVED_SHARE = 0.5
-- Where ended jobs give way, they do so until only this share of the capacity is used or reserved.
local EASY_SHARE = 0.9

-- Bytes used, the bytes at which new work is refused (0 for no limit), and the policy. Nothing if INFO is denied.
local function memory()
  local info = redis.pcall('INFO', 'memory')
  if type(info) ~= 'string' then return end
  local function stated(name) return string.match(info, '\n' .. name .. ':(%S+)') end
  local used = stated('used_memory') - (stated('mem_not_counted_for_evict') or 0)
  return used, tonumber(stated('maxmemory') or 0), stated('maxmemory_policy') or 'noeviction'
end

local function usage_of(caller) return tonumber(call('HGET', USAGE, caller) or 0) end

-- Remove the caller's oldest ended job. A feed of new trades would leave only anchors in the end, so while it has more
-- of those than ended jobs, its oldest anchor goes instead. Returns whether there was anything to remove.
local function give_way(caller)
  local anchors, jobs = anchors_by_expiry(caller), jobs_by_end(caller)
  removals = removals + 1
  if call('ZCARD', anchors) > call('ZCARD', jobs) then
    return forget_anchor(caller, call('ZRANGE', anchors, 0, 0)[1])
  end
  local oldest = call('ZRANGE', jobs, 0, 0)[1]
  return oldest and call('HINCRBY', COUNTS, 'evicted_jobs', purge(caller, oldest))
end

-- Of the `callers` other than this one: what they have yet to use of their parts, and who is furthest beyond its own.
local function others(caller, callers, part)
  local unused, largest, most = 0, nil, part
  for other in string.gmatch(callers, '%S+') do
    local usage = other == caller and part or usage_of(other)
    unused = unused + math.max(part - usage, 0)
    if usage > most then largest, most = other, usage end
  end
  return unused, largest
end

-- Why the caller may not have `bytes` more, or nothing if it may. `callers` are all those that the API has keys for.
local function lack_of_room(caller, callers, bytes, may_evict)
  local used, capacity, policy = memory()
  if not used or capacity == 0 then return end
  if string.find(policy, '^allkeys') then return 'evicts' end
  local promised, easy = call('GET', PROMISED) or 0, EASY_SHARE * capacity
  local function taken() return used + promised + bytes end
  if taken() + RESERVED_SHARE * capacity <= easy then return end

  local part = RESERVED_SHARE * capacity / select(2, string.gsub(callers, '%S+', ''))
  local function within_part() return usage_of(caller) + bytes <= part end
  local reserved, largest = others(caller, callers, part)
  -- A caller within its own part loses nothing unless the store is full, and then only if no other is beyond its own.
  while may_evict and bytes + reserved < easy and may_remove() do  -- nothing gives way to what could never fit
    local loser
    if not within_part() then
      loser = taken() + reserved > easy and caller
    elseif taken() > capacity then
      loser = largest and usage_of(largest) > part and largest or caller
    end
    if not (loser and give_way(loser)) then break end
    used = memory()
  end
  if taken() > capacity then return 'full' end
  if taken() + reserved > capacity and not within_part() then return 'over-share' end
end
