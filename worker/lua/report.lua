-- End a turn with what it made. Returns whether that was accepted, and whether there is another turn to take.
local turn, what, times, engine_seconds = unpack(ARGV, 1, 4)
-- The seconds that the turn ran, that its guests count for, and that its clock stood still.
local seconds, waited, stopped = string.match(times, '(%S+) (%S+) (%S+)')
local id, unit = holding(turn)
if not id then
  release(turn)
  return {'void', 1}
end
local key = job_key(id)
local kind, caller = fields(id, 'kind', 'caller')

local queue = queue_of(id)

-- One very long turn must not shut its caller out for as long again.
local LONGEST_CHARGE = 1

-- A leading book's followers get a fifth of their queue's time. What they take of idle workers is soon forgiven.
local FOLLOWERS_PART, LARGEST_DEBT = 1 / 4, 5

local function credit_followers()
  local earned = seconds * (is_follower(id) and -1 or FOLLOWERS_PART)
  local credit = (call('HGET', SPENT, followers_credit(queue)) or 0) + earned
  local has_followers = call('ZCARD', books_of(caller)) > 1
  call('HSET', SPENT, followers_credit(queue), has_followers and math.max(credit, -LARGEST_DEBT) or 0)
end

-- Book the turn's time, and return the seconds that count against max_seconds. Turns side by side count once.
local function charge()
  local clock, clock_at = fields(id, 'clock', 'clock_at')
  local most = seconds + waited + longest_gap(id) / 1000
  clock = (clock or 0) + math.max(math.min((now - clock_at) / 1000 - stopped, most), 0)
  call('HSET', key, 'clock', clock, 'clock_at', now)
  call('HINCRBYFLOAT', COUNTS, 'busy_seconds', seconds)
  if kind == 'refinement' then
    call('HINCRBYFLOAT', IDLE, 'credit', 0 - seconds)
  else
    if holds_books(queue) then credit_followers() end
    local spent = spent_by(queue) + math.min(seconds, LONGEST_CHARGE) * cost_of(queue)
    call('HSET', SPENT, queue, spent)
    call('ZADD', SHARES, 'XX', spent, queue)
  end
  return clock
end

local function set_cutoff(cutoff)
  if cutoff ~= '' then call('HSET', key, 'cutoff', cutoff) end
end

-- The next step sees which slices are missing, and records where time ran out.
local function drop_round() offer(id, STEP) end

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

-- Where a quote that leaves an anchor has its arguments for that.
local AS_READ, TRADE, FIRST_PIECE = 12, 13, 16
local stored = what == 'end' and ARGV[TRADE] and stored_anchors(caller, ARGV[TRADE])

local function finish(status, answer, cutoff, paths, anchor_use, ttl, max_anchors)
  -- A refinement does not bring back a trade whose anchors have expired or been evicted meanwhile.
  if ttl and (kind ~= 'refinement' or stored ~= '') then
    store_anchors(caller, stored, pieces_sent(FIRST_PIECE), ttl, max_anchors, unpack(ARGV, TRADE, FIRST_PIECE - 1))
  end
  call('HINCRBY', COUNTS, 'paths', paths)
  if anchor_use ~= '' then call('HINCRBY', COUNTS, 'anchor:' .. anchor_use, 1) end
  set_cutoff(cutoff)
  close(id, status, answer)
end

-- Compare and set: if another quote has changed the trade's anchors since this one read them, it must merge again.
if stored and redis.sha1hex(stored) ~= ARGV[AS_READ] then return {'conflict', stored} end

release(turn)
local clock = charge()
if what == 'end' then
  finish(unpack(ARGV, 5, AS_READ - 1))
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
