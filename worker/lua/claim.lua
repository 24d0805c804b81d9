-- Lease the most urgent unit of work to a turn. A repeat, after a lost reply, gets the same unit.
local turn, lease, build, fresh_seed = unpack(ARGV)

local function start_batch_quote(batch)
  local key = job_key(batch)
  local index = call('HINCRBY', key, 'next', 1) - 1
  local caller, seed, count, replay = fields(batch, 'caller', 'seed', 'count', 'replay')
  call('HSET', key, 'status', 'running')
  if index + 1 < tonumber(count) then enqueue(batch) else call('ZREM', READY, batch) end

  local id = batch .. '.' .. index
  local request, anchors, cutoff =
    unpack(call('HMGET', key .. ':quotes', 'request:' .. index, 'anchors:' .. index, 'cutoff:' .. index))
  create(id, 'quote', caller, seed, 'batch', batch, 'index', index, 'request', request)
  call('SADD', key .. ':open', id)
  if replay then call('HSET', job_key(id), 'replay', 1, 'anchors', anchors or '') end
  if cutoff then call('HSET', job_key(id), 'cutoff', cutoff) end
  return id
end

-- Several refinements run in rotation, so that a long one holds up no other. The id is the trade's, so each has one.
local OPEN_REFINEMENTS = 8
local function start_refinement()
  if call('ZCOUNT', READY, 0, REFINEMENT - 1) > 0 then return end
  while may_refine() and call('ZCARD', READY) < OPEN_REFINEMENTS do
    local name = call('ZPOPMIN', REQUOTED)[1]
    if not name then return end
    local id = 'refinement:' .. name
    if call('EXISTS', job_key(id)) == 0 then
      local caller, trade = string.match(name, '([^:]+):(.+)')
      create(id, 'refinement', caller, fresh_seed, 'trade', trade, 'request', '')
      call('HSET', job_key(id), 'epoch', now * 10)  -- above that of any turn left over from the one before
      return id
    end
  end
end

-- A journal means something only to the code that wrote it. After an upgrade the job starts again.
local function restart(id)
  local key = job_key(id)
  call('UNLINK', key .. ':journal', key .. ':parts')
  call('HDEL', key, 'round', 'slices', 'progress', 'seconds')
  call('HINCRBY', key, 'run', 1)
  offer(id, STEP)
end

local function lease_next()
  local id = start_refinement() or most_urgent()
  if not id then return end
  local kind, its_build = fields(id, 'kind', 'build')
  if not kind then  -- deleted by hand
    call('ZREM', READY, id)
    return lease_next()
  end
  if kind == 'batch' then id = start_batch_quote(id) end
  if its_build and its_build ~= build then restart(id) end

  local free, epoch, trade, clock_at = fields(id, 'free', 'epoch', 'trade', 'clock_at')
  local unit, rest = string.match(free, '(%S+) ?(.*)')
  call('HSET', job_key(id), 'free', rest, 'status', 'running', 'build', build, 'clock_at', clock_at or now)
  if rest == '' then call('ZREM', READY, id) else enqueue(id) end
  if trade and trade ~= '' then pin(id, trade) end
  call('ZADD', LEASES, now + lease, turn)
  call('HSET', HELD, turn, id .. ' ' .. epoch .. ' ' .. unit)
  return id, unit
end

local id, unit = holding(turn)
if not id then id, unit = lease_next() end
if not id then return false end

local reply = {id, unit, fields(id, 'format', 'kind', 'seed', 'index', 'run', 'replay', 'round', 'slices', 'cutoff',
  'clock', 'seconds')}
-- Most jobs end in their first turn, so that one gets its inputs without asking again.
if not fields(id, 'round') then reply[#reply + 1] = {fields(id, 'request', 'anchors')} end
return reply
