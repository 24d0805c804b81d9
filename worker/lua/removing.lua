-- How ended jobs and anchors leave the store. Shared by the scripts that sweep, read, purge and admit work.

-- Redis serves nobody else meanwhile, so a script stops after so many records, or after letting go of so much.
local MOST_REMOVALS, MOST_EFFORT = 2000, 20000
local removals = 0
local function may_remove() return removals < MOST_REMOVALS and effort < MOST_EFFORT end

local function purge(caller, id)
  local idempotency, listed = fields(id, 'idempotency', 'listed')
  if listed then call('ZREM', jobs_by_start(caller), listed .. ':' .. id) end
  if idempotency then call('DEL', idempotency) end
  call('ZREM', jobs_by_end(caller), id)
  call('ZREM', jobs_by_expiry(caller), id)
  return discard(id)
end

-- Call `remove` on a caller's records that an index scores no higher than `latest`. Returns the sum of its answers.
local function remove_through(caller, index, latest, remove)
  local removed = 0
  while may_remove() do
    local name = call('ZRANGE', index(caller), '-inf', latest, 'BYSCORE', 'LIMIT', 0, 1)[1]
    if not name then break end
    removals, removed = removals + 1, removed + remove(caller, name)
  end
  return removed
end

local function take_back(caller, digest)
  let_go(caller, holder_of(digest))
  return call('ZREM', lent_of(caller), digest)
end

local function sweep(caller)
  remove_through(caller, lent_of, now, take_back)
  remove_through(caller, jobs_by_expiry, now, purge)
  remove_through(caller, anchors_by_expiry, now, forget_anchor)
end

-- Whether the caller has this job. One that has expired goes now, if no sweep has come to it yet.
local function has_job(caller, id)
  local expires_at = call('ZSCORE', jobs_by_expiry(caller), id)
  if expires_at and tonumber(expires_at) <= now then purge(caller, id) end
  return fields(id, 'caller') == caller
end
