-- Shared by every script. The job record is the truth; a Celery task only tells a worker to take the most urgent turn.
--
-- job:ID           hash   the record
-- job:ID:journal   list   the outcome of each finished round
-- job:ID:parts     hash   the open round's finished slices, and the tries that each unit of work has had
-- job:ID:quotes    hash   a batch's requests, and what a replay needs of each; a job's copies of anchors and surfaces
-- job:ID:results   hash   a batch's answers
-- job:ID:open      set    a batch's quotes in progress, each a job of its own
-- queue:CALLER:LANE zset  a caller's `quotes` or `batches` that have a unit of work free, most urgent first
-- queue:refinement zset   the same for refinements, which have a budget of their own
-- shares, spent    zset of the callers' queues that have work, and hash of all, by the seconds that each has been given
-- leases, held     zset of each turn's expiry, hash of what the turn holds
-- ended            zset   ended jobs, by the time of their end
-- surface:CALLER:DIGEST hash  a surface's `quotes`, and a field for each trade whose anchors use them
-- anchors:CALLER:surfaces hash  the digests that each such trade uses

local call = redis.call
local SHARES, SPENT, REFINING = 'requote:shares', 'requote:spent', 'requote:queue:refinement'
local LEASES, HELD, ENDED = 'requote:leases', 'requote:held', 'requote:ended'
local WORKERS, PENDING, COUNTS = 'requote:workers', 'requote:pending', 'requote:counts'
local REQUOTED, IDLE = 'requote:requoted', 'requote:idle'

-- The unit of work that moves a program on from one round to the next. Slices are the units 0, 1, 2...
local STEP = '-1'

local MAX_DELAY = 5000  -- milliseconds

local time = call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function job_key(id) return 'requote:job:' .. id end
local function anchor_key(caller, trade) return 'requote:anchor:' .. caller .. ':' .. trade end
local function surface_key(caller, digest) return 'requote:surface:' .. caller .. ':' .. digest end
local function anchors_by_id(caller) return 'requote:anchors:' .. caller .. ':by-id' end
local function anchors_by_expiry(caller) return 'requote:anchors:' .. caller .. ':by-expiry' end

local function fields(id, ...) return unpack(call('HMGET', job_key(id), ...)) end
local function is_live(status) return status == 'queued' or status == 'running' end

-- Send up to `count` Celery tasks. Each takes turns while there are any, so one waiting for each worker is enough.
local function wake(count)
  local room = math.max(call('ZCARD', WORKERS), 1) - call('LLEN', QUEUE)
  for _ = 1, math.min(count, room) do
    local id = time[1] .. '-' .. call('HINCRBY', COUNTS, 'tasks', 1)
    call('LPUSH', QUEUE, (string.gsub(TASK_MESSAGE, '@', id)))
  end
end

local function queue_of(id)
  local kind, caller, batch = fields(id, 'kind', 'caller', 'batch')
  if not kind or kind == 'refinement' then return REFINING end
  return 'requote:queue:' .. caller .. ((kind == 'batch' or kind == 'book' or batch) and ':batches' or ':quotes')
end

local function holds_batches(queue) return string.sub(queue, -8) == ':batches' end

-- Start-time fair queueing: the queue that has been given least goes next. One that was idle saves up no claim,
-- because it counts as having had as much as the `latest` one served.
local function spent_by(queue)
  local own, latest = unpack(call('HMGET', SPENT, queue, 'latest'))
  return math.max(own or 0, latest or 0)
end

-- Books, batches and their quotes go in rotation. Any other job gives way to newer ones for ten times the work that it has
-- had, but never more than MAX_DELAY, so that a flood of small ones cannot starve it.
local function enqueue(id)
  local queue = queue_of(id)
  local delay = holds_batches(queue) and 0 or math.min((fields(id, 'seconds') or 0) * 10000, MAX_DELAY)
  call('ZADD', queue, now + delay, id)
  if queue ~= REFINING then call('ZADD', SHARES, 'NX', spent_by(queue), queue) end
end

local function dequeue(id, queue)
  queue = queue or queue_of(id)
  call('ZREM', queue, id)
  if call('EXISTS', queue) == 0 then call('ZREM', SHARES, queue) end
end

local function create(id, kind, caller, seed, ...)
  call('HSET', job_key(id), 'format', FORMAT, 'kind', kind, 'caller', caller, 'seed', seed, 'status', 'queued',
    'free', STEP, 'epoch', 0, ...)
  enqueue(id)
end

-- Open a new phase of a job. Turns still out on the old one are void, because they carry the old epoch.
local function offer(id, units)
  call('HINCRBY', job_key(id), 'epoch', 1)
  call('HSET', job_key(id), 'free', units)
  enqueue(id)
end

-- Fix the anchors that a job uses, once, so that every retry and replay starts from the same ones.
local function pin(id, trade)
  local caller, anchors = fields(id, 'caller', 'anchors')
  if not anchors then
    anchors = redis.pcall('GET', anchor_key(caller, trade))
    if type(anchors) ~= 'string' then anchors = '' end
    call('HSET', job_key(id), 'anchors', anchors)
  end
  return anchors
end

-- Note which surfaces a trade's anchors use from now on. Each goes with the last of its users, or expires with it.
local function use_surfaces(caller, trade, digests, ttl)
  local users = 'requote:anchors:' .. caller .. ':surfaces'
  local before = call('HGET', users, trade)
  for digest in string.gmatch(before or '', '%S+') do
    local surface = surface_key(caller, digest)
    if not string.find(digests, digest, 1, true) then
      call('HDEL', surface, trade)
      if call('HLEN', surface) == call('HEXISTS', surface, 'quotes') then call('DEL', surface) end
    end
  end
  for digest in string.gmatch(digests, '%S+') do
    call('HSET', surface_key(caller, digest), trade, '')
    call('EXPIRE', surface_key(caller, digest), ttl)
  end
  if digests ~= '' then
    call('HSET', users, trade, digests)
    call('EXPIRE', users, ttl)
  elseif before then
    call('HDEL', users, trade)
  end
end

local function forget_anchor(caller, trade)
  use_surfaces(caller, trade, '')
  call('ZREM', anchors_by_id(caller), trade)
  call('ZREM', anchors_by_expiry(caller), trade)
  call('ZREM', REQUOTED, caller .. ':' .. trade)
  return call('DEL', anchor_key(caller, trade))
end

-- Refinement spends a budget of time. On idle workers it leaves one of several free for the next quote. Busy ones make
-- way for it while its credit is nearly full, or the ticks that it would make cheap might keep them busy for ever.
local function may_refine()
  local credit, owed = unpack(call('HMGET', IDLE, 'credit', 'owed'))
  credit = tonumber(credit or 0)
  if call('EXISTS', SHARES) == 1 then return credit > (tonumber(owed) or math.huge) end
  return credit > 0 and call('ZCARD', LEASES) < math.max(call('ZCARD', WORKERS) - 1, 1)
end

-- The queue that goes next, if any has work.
local function most_urgent()
  return (call('EXISTS', REFINING) == 1 and may_refine() and REFINING) or call('ZRANGE', SHARES, 0, 0)[1]
end

-- The job and unit that a turn holds, unless its lease has run out or the job has moved on.
local function holding(turn)
  local id, epoch, unit = string.match(call('HGET', HELD, turn) or '', '(%S+) (%S+) (%S+)')
  if not id then return end
  local status, current = fields(id, 'status', 'epoch')
  if is_live(status) and current == epoch then return id, unit end
end

-- Offer a unit again, whose turn came to nothing. The job will be no guest in another's turn from now on.
local function put_back(id, unit)
  local free = fields(id, 'free')
  call('HSET', job_key(id), 'free', free == '' and unit or unit .. ' ' .. free, 'long', 1)
  enqueue(id)
end

local function release(turn)
  call('ZREM', LEASES, turn)
  call('HDEL', HELD, turn)
end

local function discard(id)
  dequeue(id)
  call('UNLINK', job_key(id), job_key(id) .. ':journal', job_key(id) .. ':parts', job_key(id) .. ':quotes')
end

local function unqueue(caller, count)
  if call('HINCRBY', PENDING, caller, 0 - count) <= 0 then call('HDEL', PENDING, caller) end
end

-- End a job. `answer` is the JSON of its result or its error, perhaps deflated.
local function close(id, status, answer)
  local key = job_key(id)
  local kind, caller, batch, index = fields(id, 'kind', 'caller', 'batch', 'index')
  call('HINCRBY', COUNTS, 'jobs:' .. kind .. ':' .. status, 1)
  if kind == 'refinement' then return discard(id) end
  if batch then
    local anchors, cutoff = fields(id, 'anchors', 'cutoff')
    local quotes = job_key(batch) .. ':quotes'
    if anchors then call('HSET', quotes, 'anchors:' .. index, anchors) end
    if cutoff then call('HSET', quotes, 'cutoff:' .. index, cutoff) end
    call('HSET', job_key(batch) .. ':results', index, status .. ' ' .. answer)
    call('SREM', job_key(batch) .. ':open', id)
    discard(id)
    unqueue(caller, 1)
    if call('HINCRBY', job_key(batch), 'unfinished', -1) == 0 then close(batch, 'succeeded', '') end
    return
  end
  local format, unfinished, ttl, watchers, idempotency =
    fields(id, 'format', 'unfinished', 'ttl', 'watchers', 'idempotency')
  unqueue(caller, unfinished)
  dequeue(id)
  call('HSET', key, 'format', math.max(format, FORMAT), 'status', status, 'answer', answer)
  call('HDEL', key, 'free', 'epoch', 'progress', 'watchers', 'unfinished', 'round', 'slices', 'missing', 'limit',
    'clock', 'clock_at', 'seconds', 'build', 'run', 'next', 'trade', 'ttl', 'long')
  call('ZADD', ENDED, now, id)
  call('EXPIRE', key, ttl)
  call('EXPIRE', key .. ':quotes', ttl)
  if idempotency then call('EXPIRE', idempotency, ttl) end
  if kind == 'batch' then
    for _, quote in ipairs(call('SMEMBERS', key .. ':open')) do discard(quote) end
    call('EXPIRE', key .. ':results', ttl)
  end
  call('UNLINK', key .. ':journal', key .. ':parts', key .. ':open')
  for channel in string.gmatch(watchers or '', '%S+') do
    redis.pcall('PUBLISH', channel, id .. ' ' .. status .. ' ' .. answer)  -- a user with no channels polls instead
  end
end
