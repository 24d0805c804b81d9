-- End a turn with what it made. Returns whether that was accepted, and whether there is another turn to take.
local turn, what, seconds, engine_seconds = unpack(ARGV, 1, 4)
local id, unit = holding(turn)
if not id then
  release(turn)
  return {'void', 1}
end
local key = job_key(id)
local kind, caller = fields(id, 'kind', 'caller')

local function set_cutoff(cutoff)
  if cutoff ~= '' then call('HSETNX', key, 'cutoff', cutoff) end
end

local function save_slice(clock, part)
  call('HSET', key .. ':parts', unit, part)
  local limit, round = fields(id, 'limit', 'round')
  if call('HINCRBY', key, 'missing', -1) == 0 then
    offer(id, STEP)
  elseif limit ~= '' and clock > tonumber(limit) then
    set_cutoff(round)
    call('HSET', key, 'slices', 0)
    offer(id, STEP)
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

local function finish(status, answer, cutoff, paths, anchor_use, trade, _, ...)
  if trade ~= '' then store_anchors(trade, ...) end
  call('HINCRBY', COUNTS, 'paths', paths)
  if anchor_use ~= '' then call('HINCRBY', COUNTS, 'anchor:' .. anchor_use, 1) end
  set_cutoff(cutoff)
  close(id, status, answer)
end

-- Compare and set: if another quote has changed the trade's anchors since this one read them, it must merge again.
if what == 'end' and ARGV[10] ~= '' then
  local stored = redis.pcall('GET', anchor_key(caller, ARGV[10]))
  if type(stored) ~= 'string' then stored = '' end
  if redis.sha1hex(stored) ~= ARGV[11] then return {'conflict', stored} end
end

release(turn)
local clock = charge(id, tonumber(seconds))
if what == 'end' then
  finish(unpack(ARGV, 5))
else
  call('HINCRBYFLOAT', key, 'seconds', engine_seconds)
  if what == 'slice' then save_slice(clock, ARGV[5]) else open_round(unpack(ARGV, 5, 8)) end
end
return {'accepted', (kind == 'refinement' or most_urgent()) and 1 or 0}
