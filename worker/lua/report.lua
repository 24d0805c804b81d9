-- End a turn with what it made. Returns whether that was accepted, and whether there is another turn to take.
local turn, what, seconds, engine_seconds = unpack(ARGV, 1, 4)
local id, unit = holding(turn)
if not id then
  release(turn)
  return {'void', 1}
end
local key = job_key(id)
local kind, caller, batch = fields(id, 'kind', 'caller', 'batch')

-- A gap between turns counts against max_seconds for this long at most, so that an outage does not cut a job short.
-- A batch's quote is meant to wait for others, so its gaps do not count at all.
local LONGEST_GAP = batch and 0 or 0.5
-- A second given to batches counts as this many, so beside a queue of quotes they get a fifth of the workers' time.
local BATCH_COST = 4
-- One very long turn must not shut its caller out for as long again.
local LONGEST_CHARGE = 1

-- Book the turn's time, and return the seconds that count against max_seconds. Turns side by side count once.
local function charge()
  local clock, clock_at = fields(id, 'clock', 'clock_at')
  clock = (clock or 0) + math.max(math.min((now - clock_at) / 1000, seconds + LONGEST_GAP), 0)
  call('HSET', key, 'clock', clock, 'clock_at', now)
  call('HINCRBYFLOAT', COUNTS, 'busy_seconds', seconds)
  if kind == 'refinement' then
    call('HINCRBYFLOAT', IDLE, 'credit', 0 - seconds)
  else
    local queue = queue_of(id)
    local spent = spent_by(queue) + math.min(seconds, LONGEST_CHARGE) * (batch and BATCH_COST or 1)
    call('HSET', SPENT, queue, spent)
    call('ZADD', SHARES, 'XX', spent, queue)
  end
  return clock
end

local function set_cutoff(cutoff)
  if cutoff ~= '' then call('HSETNX', key, 'cutoff', cutoff) end
end

local function drop_round()
  set_cutoff(fields(id, 'round'))
  call('HSET', key, 'slices', 0)
  offer(id, STEP)
end

local function save_slice(clock, part)
  call('HSET', key .. ':parts', unit, part)
  local limit = fields(id, 'limit')
  if call('HINCRBY', key, 'missing', -1) == 0 then
    offer(id, STEP)
  elseif limit ~= '' and clock > tonumber(limit) then
    drop_round()
  end
end

local function open_round(slices, limit, progress, cutoff)
  for index = 9, #ARGV do call('RPUSH', key .. ':journal', ARGV[index]) end
  call('UNLINK', key .. ':parts')
  call('HSET', key, 'round', call('LLEN', key .. ':journal'), 'slices', slices, 'missing', slices, 'limit', limit)
  if progress ~= '' then call('HSET', key, 'progress', progress) end
  set_cutoff(cutoff)
  local units = {}
  for index = 1, slices do units[index] = index - 1 end
  offer(id, table.concat(units, ' '))
  wake(slices - 1)
end

local function store_anchors(trade, anchors, ttl, max_anchors, requoted)
  local by_expiry = anchors_by_expiry(caller)
  call('SET', anchor_key(caller, trade), anchors, 'EX', ttl)
  call('ZADD', by_expiry, now + ttl * 1000, trade)
  if call('ZADD', anchors_by_id(caller), 0, trade) == 1 then
    local excess = math.max(call('ZCARD', by_expiry) - max_anchors, call('ZCOUNT', by_expiry, 0, now))
    if excess > 0 then
      for _, old in ipairs(call('ZRANGE', by_expiry, 0, math.min(excess, 100) - 1)) do forget_anchor(caller, old) end
    end
  end
  call('EXPIRE', by_expiry, ttl)
  call('EXPIRE', anchors_by_id(caller), ttl)
  if requoted == '1' then call('ZADD', REQUOTED, 'NX', now, caller .. ':' .. trade) end
end

local function finish(status, answer, cutoff, paths, anchor_use, pinned, trade, _, ...)
  if pinned ~= '' then call('HSET', key, 'anchors', pinned) end
  if trade ~= '' then store_anchors(trade, ...) end
  call('HINCRBY', COUNTS, 'paths', paths)
  if anchor_use ~= '' then call('HINCRBY', COUNTS, 'anchor:' .. anchor_use, 1) end
  set_cutoff(cutoff)
  close(id, status, answer)
end

-- Compare and set: if another quote has changed the trade's anchors since this one read them, it must merge again.
if what == 'end' and ARGV[11] ~= '' then
  local stored = redis.pcall('GET', anchor_key(caller, ARGV[11]))
  if type(stored) ~= 'string' then stored = '' end
  if redis.sha1hex(stored) ~= ARGV[12] then return {'conflict', stored} end
end

release(turn)
local clock = charge()
if what == 'end' then
  finish(unpack(ARGV, 5))
elseif what == 'late' then
  drop_round()
elseif what == 'long' then
  put_back(id, unit)
  wake(1)
else
  call('HINCRBYFLOAT', key, 'seconds', engine_seconds)
  if what == 'slice' then save_slice(clock, ARGV[5]) else open_round(unpack(ARGV, 5, 8)) end
end
return {'accepted', (kind == 'refinement' or most_urgent()) and 1 or 0}
