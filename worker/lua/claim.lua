-- Lease the most urgent unit of work to a turn. A repeat, after a lost reply, gets the same unit.
-- With a `host`, the turn is a guest in a pause of that job's turn, which has run for `host_seconds`.
local turn, lease, build, fresh_seed, host, host_seconds = unpack(ARGV)

local function start_batch_quote(batch)
  local key = job_key(batch)
  local index = call('HINCRBY', key, 'next', 1) - 1
  local caller, seed, count, replay, markets = fields(batch, 'caller', 'seed', 'count', 'replay', 'markets')
  call('HSET', key, 'status', 'running')
  if index + 1 < tonumber(count) then enqueue(batch) else dequeue(batch) end

  local id = batch .. '.' .. index
  local request, anchors, cutoff =
    unpack(call('HMGET', key .. ':quotes', 'request:' .. index, 'anchors:' .. index, 'cutoff:' .. index))
  create(id, 'quote', caller, seed, 'batch', batch, 'index', index, 'request', request, 'markets', markets or '')
  call('SADD', key .. ':open', id)
  if replay then call('HSET', job_key(id), 'replay', 1, 'anchors', anchors or '') end
  if cutoff then call('HSET', job_key(id), 'cutoff', cutoff) end
  return id
end

-- A batch keeps this many of its quotes waiting for a turn: more than one, so that a long quote holds up no other,
-- and few, since every worker has to build the program of each.
local WAITING_QUOTES = 2
local function next_of_batch(batch, queue)
  local waiting = {}
  for _, quote in ipairs(call('SMEMBERS', job_key(batch) .. ':open')) do
    if call('ZSCORE', queue, quote) then waiting[#waiting + 1] = quote end
  end
  if #waiting < WAITING_QUOTES then return start_batch_quote(batch) end
  enqueue(batch)
  return waiting[1]
end

-- Several refinements run in rotation, so that a long one holds up no other. The id is the trade's, so each has one.
local OPEN_REFINEMENTS = 8
local function start_refinement()
  while call('EXISTS', REQUOTED) == 1 and may_refine() and call('ZCARD', REFINING) < OPEN_REFINEMENTS do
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

-- A journal means something only to the code that wrote it. After an upgrade the job starts again, with all its time.
local function restart(id)
  local key = job_key(id)
  call('UNLINK', key .. ':journal', key .. ':parts')
  call('HDEL', key, 'round', 'slices', 'progress', 'seconds', 'clock', 'clock_at')
  if not fields(id, 'replay') then call('HDEL', key, 'cutoff') end
  call('HINCRBY', key, 'run', 1)
  offer(id, STEP)
end

-- A caller's books finish one after another, so that a feed that outruns the workers still gets answers, and each tick
-- finds the anchors of the one before. The time that the leader can't use, or owes its followers, goes to the smallest
-- of the next so many. Returns the leader if it has a unit free, any follower, and whether that is owed time.
local NEAREST_FOLLOWERS = 64
local function books_in(queue)
  local ids, follower, least = call('ZRANGE', queue, 0, NEAREST_FOLLOWERS), nil, math.huge
  local leader = leading_book(string.match(queue, '([^:]+):books$'))
  local owed = tonumber(call('HGET', SPENT, followers_credit(queue)) or 0) > 0
  if ids[1] ~= leader then leader = nil elseif not owed then return leader end
  for _, id in ipairs(ids) do
    local work = tonumber(fields(id, 'work') or 0)
    if id ~= leader and work < least then follower, least = id, work end
  end
  return leader, follower, owed
end

local function next_job()
  local queue = most_urgent()
  if not queue then return end
  local id = call('ZRANGE', queue, 0, 0)[1]
  if holds_books(queue) then
    local leader, follower = books_in(queue)
    id = follower or leader
  end
  local kind, status = fields(id or '', 'kind', 'status')
  if not is_live(status) then  -- deleted by hand
    dequeue(id or '', queue)
    return next_job()
  end
  if queue ~= REFINING then call('HSET', SPENT, 'latest', call('ZSCORE', SHARES, queue)) end
  return kind == 'batch' and next_of_batch(id, queue) or id
end

-- A guest is a job that is not known to take long turns, among the first so many of each queue.
-- A host that may yet end soon makes way only for single jobs, of callers who have been given no more than its own.
local MOST_PASSED_OVER, SOON_SECONDS = 256, 0.25

-- Of the single jobs that are due, the newest come first: a burst of large ones must each be tried to be known as such.
local function in_order_for_guests(queue)
  if holds_books(queue) then
    local leader, follower, owed = books_in(queue)
    return owed and follower and {follower, leader} or {leader}
  end
  if holds_bulk(queue) then return call('ZRANGE', queue, 0, MOST_PASSED_OVER) end
  local ids = call('ZRANGE', queue, now, '-inf', 'BYSCORE', 'REV', 'LIMIT', 0, MOST_PASSED_OVER)
  for _, id in ipairs(call('ZRANGE', queue, '(' .. now, '+inf', 'BYSCORE', 'LIMIT', 0, MOST_PASSED_OVER)) do
    ids[#ids + 1] = id
  end
  return ids
end

local function next_guest()
  local open_to_all = tonumber(host_seconds) > SOON_SECONDS
  local own = queue_of(host)
  local most_spent = open_to_all and '+inf' or spent_by(own) + host_seconds * cost_of(own)
  for _, queue in ipairs(call('ZRANGE', SHARES, '-inf', most_spent, 'BYSCORE')) do
    for _, id in ipairs(in_order_for_guests(queue)) do
      local kind, status = fields(id, 'kind', 'status')
      if is_live(status) and (open_to_all or not holds_bulk(queue)) then
        if kind == 'batch' then id = next_of_batch(id, queue) end
        if id ~= host and not fields(id, 'long') then return id end
      end
    end
  end
end

local function lease_next()
  local id
  if host == '' then id = start_refinement() or next_job() else id = next_guest() end
  if not id then return end
  local its_build = fields(id, 'build')
  if its_build and its_build ~= build then restart(id) end

  local free, epoch, trade, clock_at, kind, task = fields(id, 'free', 'epoch', 'trade', 'clock_at', 'kind', 'task')
  local unit, rest = string.match(free, '(%S+) ?(.*)')
  call('HSET', job_key(id), 'free', rest, 'status', 'running', 'build', build, 'clock_at', clock_at or now)
  if rest == '' then dequeue(id) else enqueue(id) end
  if trade and trade ~= '' then pin(id, trade) end
  if kind == 'valuation' and not task then pin_valuation(id) end
  call('ZADD', LEASES, now + lease, turn)
  call('HSET', HELD, turn, id .. ' ' .. epoch .. ' ' .. unit)
  return id, unit
end

local id, unit = holding(turn)
if not id then id, unit = lease_next() end
if not id then return false end

local reply = {id, unit, fields(id, 'format', 'kind', 'caller', 'seed', 'index', 'run', 'replay', 'round', 'cutoff',
  'clock', 'limit', 'seconds')}
reply[#reply + 1] = longest_gap(id)
-- Most jobs end in their first turn, so that one gets its inputs without asking again.
if not fields(id, 'round') then reply[#reply + 1] = {fields(id, 'request', 'anchors', 'markets', 'task')} end
return reply
