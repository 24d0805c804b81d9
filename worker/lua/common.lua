-- Shared by every script. The job record is the truth; a Celery task only tells a worker to take the most urgent turn.
--
-- job:ID           hash   the record
-- job:ID:journal   list   the outcome of each finished round
-- job:ID:parts     hash   the open round's finished slices, and the tries that each unit of work has had
-- job:ID:quotes    hash   a batch's requests, and what a replay needs of each; the anchors that a book has read
-- job:ID:results   hash   a batch's answers
-- job:ID:open      set    a batch's quotes in progress, each a job of its own
-- job:ID:shown     hash   the sheets of a live book's valuation, until it ends
-- queue:CALLER:LANE zset  a caller's jobs that have a unit of work free, most urgent first: see LANE_COSTS
-- queue:refinement zset   the same for refinements, which have a budget of their own
-- shares, spent    zset of the callers' queues that have work, and hash of all, by the seconds that each has been given
-- leases, held     zset of each turn's expiry, hash of what the turn holds
-- books:CALLER     zset   a caller's unfinished books, in the order in which they came
-- jobs:CALLER:by-end, :by-expiry  zsets  a caller's ended jobs; and :by-start has all its jobs, as TIME:ID
-- anchor:CALLER:TRADE  string  a trade's anchors, which anchors:CALLER:by-id and :by-expiry index
-- promised         string the bytes set aside for what unfinished jobs will write

local SHARES, SPENT, REFINING = 'requote:shares', 'requote:spent', 'requote:queue:refinement'
local LEASES, HELD, PROMISED = 'requote:leases', 'requote:held', 'requote:promised'
local WORKERS, PENDING, COUNTS = 'requote:workers', 'requote:pending', 'requote:counts'
local REQUOTED, IDLE = 'requote:requoted', 'requote:idle'

-- The unit of work that moves a program on from one round to the next. Slices are the units 0, 1, 2...
local STEP = '-1'

local MAX_DELAY = 5000  -- milliseconds
-- What Redis takes beside the text, for a job's record and for a trade's anchors, each with its indexes.
local JOB_BYTES, TRADE_BYTES = 1100, 400

local time = call('TIME')
local now, microseconds = time[1] * 1000 + math.floor(time[2] / 1000), time[1] .. string.format('%06d', time[2])

local function job_key(id) return 'requote:job:' .. id end
local function anchor_key(caller, trade) return 'requote:anchor:' .. caller .. ':' .. trade end
local function books_of(caller) return 'requote:books:' .. caller end
local function jobs_by_end(caller) return 'requote:jobs:' .. caller .. ':by-end' end
local function jobs_by_expiry(caller) return 'requote:jobs:' .. caller .. ':by-expiry' end
local function jobs_by_start(caller) return 'requote:jobs:' .. caller .. ':by-start' end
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

-- What a second counts as in each lane. Beside a queue of quotes, batches get a fifth of the time; and beside a live
-- book's valuations, its upkeep does.
local LANE_COSTS = {quotes = 1, valuation = 2, batches = 4, books = 4, upkeep = 8}

-- The two kinds of job that a live book has, which no caller sees.
local function of_live_book(kind) return kind == 'valuation' or kind == 'upkeep' end

-- A book that format 2 queued has no time of arrival, and stays among the batches.
local function queue_of(id)
  local kind, caller, batch, arrived = fields(id, 'kind', 'caller', 'batch', 'arrived')
  if not kind or kind == 'refinement' then return REFINING end
  local lane = arrived and 'books' or (kind == 'batch' or kind == 'book' or batch) and 'batches' or 'quotes'
  return 'requote:queue:' .. caller .. ':' .. (of_live_book(kind) and kind or lane)
end

local function cost_of(queue) return LANE_COSTS[string.match(queue, '%a+$')] or 1 end
local function holds_books(queue) return string.sub(queue, -6) == ':books' end
local function holds_bulk(queue) return cost_of(queue) >= LANE_COSTS.batches end

-- A caller's oldest unfinished book leads, and the time that it gets earns its followers some: see report.lua.
local function leading_book(caller) return call('ZRANGE', books_of(caller), 0, 0)[1] end
local function followers_credit(queue) return queue .. ':followers' end

local function is_follower(id) return holds_books(queue_of(id)) and leading_book(fields(id, 'caller')) ~= id end

-- A wait for other work counts against max_seconds for so many milliseconds at most, so that an outage does not cut a
-- job short. A batch's quote, a following book and work in the background are meant to wait, so theirs do not count.
local function longest_gap(id)
  local kind, batch = fields(id, 'kind', 'batch')
  return (batch or kind == 'refinement' or kind == 'upkeep' or kind == 'book' and is_follower(id)) and 0 or 500
end

-- Start-time fair queueing: the queue that has been given least goes next. One that was idle saves up no claim,
-- because it counts as having had as much as the `latest` one served.
local function spent_by(queue)
  local own, latest = unpack(call('HMGET', SPENT, queue, 'latest'))
  return math.max(own or 0, latest or 0)
end

-- Books keep the order in which they came, and batches and their quotes go in rotation. Any other job gives way to
-- newer ones for ten times the work that it has had, but never more than MAX_DELAY, so that a flood cannot starve it.
local function enqueue(id)
  local queue, arrived, seconds = queue_of(id), fields(id, 'arrived', 'seconds')
  local delay = holds_bulk(queue) and 0 or math.min((seconds or 0) * 10000, MAX_DELAY)
  call('ZADD', queue, arrived or now + delay, id)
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

-- Count bytes as a job's, and so as its caller's, until the job is removed.
local function add_to_job(id, caller, bytes)
  call('HINCRBY', job_key(id), 'bytes', bytes)
  add_usage(caller, bytes)
end

-- Store a document in a field of a job's record, or with the `suffix` ':quotes' in that hash, until the job is removed.
local function keep_with_job(id, caller, suffix, field, document, sent)
  call('HSET', job_key(id) .. suffix, field, document)
  hold(caller, document, sent)
  add_to_job(id, caller, #document + FIELD_BYTES)
end

-- Set bytes aside for what a job will write, or with a negative number give them up.
local function promise(id, caller, bytes)
  call('HINCRBY', job_key(id), 'promised', bytes)
  call('INCRBY', PROMISED, bytes)
  add_usage(caller, bytes)
end

local function stored_anchors(caller, trade)
  local stored = redis.pcall('GET', anchor_key(caller, trade))
  return type(stored) == 'string' and stored or ''
end

-- Fix the anchors that a job uses, once, so that every retry and replay starts from the same ones.
local function pin(id, trade)
  local caller, anchors, batch, index = fields(id, 'caller', 'anchors', 'batch', 'index')
  if anchors then return anchors end
  anchors = stored_anchors(caller, trade)
  if batch then
    keep_with_job(batch, caller, ':quotes', 'anchors:' .. index, anchors)
    call('HSET', job_key(id), 'anchors', anchors)
  else
    keep_with_job(id, caller, '', 'anchors', anchors)
  end
  return anchors
end

-- Anchors of formats 1 and 2 were never counted, and expire by themselves.
local function let_go_of_anchors(caller, stored)
  let_go(caller, stored)
  if digests_in(stored) then add_usage(caller, 0 - #stored - TRADE_BYTES) end
end

local function forget_anchor(caller, trade)
  let_go_of_anchors(caller, stored_anchors(caller, trade))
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

-- Remove a job with all that it holds, which for a batch's quote is nothing. DEL frees the memory at once.
local function discard(id)
  local key = job_key(id)
  local caller, bytes, request, anchors, markets = fields(id, 'caller', 'bytes', 'request', 'anchors', 'markets')
  if bytes then
    let_go(caller, markets)
    let_go(caller, request)
    let_go(caller, anchors)
    for _, document in ipairs(call('HVALS', key .. ':quotes')) do let_go(caller, document) end
    add_usage(caller, 0 - bytes)
  end
  dequeue(id)
  call('UNLINK', key .. ':journal', key .. ':parts', key .. ':shown')
  call('DEL', key .. ':quotes', key .. ':results')
  return call('DEL', key)
end

local function list_job(id, caller, at)
  if call('HSETNX', job_key(id), 'listed', at) == 1 then call('ZADD', jobs_by_start(caller), 0, at .. ':' .. id) end
end

-- Formats 1 and 2 kept no list of jobs, so theirs are listed by their ends.
local function index_ended(id, caller, ended_at, expires_at)
  list_job(id, caller, string.format('%016.0f', 1000 * ended_at))
  call('ZADD', jobs_by_end(caller), ended_at, id)
  call('ZADD', jobs_by_expiry(caller), expires_at, id)
end

local function unqueue(caller, count)
  if call('HINCRBY', PENDING, caller, 0 - count) <= 0 then call('HDEL', PENDING, caller) end
end

local close_live  -- see feeds.lua

-- End a job. `answer` is the JSON of its result or its error, perhaps deflated.
local function close(id, status, answer)
  local key = job_key(id)
  local kind, caller, batch, index = fields(id, 'kind', 'caller', 'batch', 'index')
  call('HINCRBY', COUNTS, 'jobs:' .. kind .. ':' .. status, 1)
  if kind == 'refinement' then return discard(id) end
  if of_live_book(kind) then return close_live(id, status, answer) end
  if batch then
    local anchors, cutoff = fields(id, 'anchors', 'cutoff')
    local unfinished, promised = fields(batch, 'unfinished', 'promised')
    -- Formats 1 and 2 pinned a quote's anchors in its own record alone.
    if anchors then call('HSETNX', job_key(batch) .. ':quotes', 'anchors:' .. index, anchors) end
    if cutoff then call('HSET', job_key(batch) .. ':quotes', 'cutoff:' .. index, cutoff) end
    call('HSET', job_key(batch) .. ':results', index, status .. ' ' .. answer)
    add_to_job(batch, caller, #answer + FIELD_BYTES)
    promise(batch, caller, 0 - math.floor((promised or 0) / unfinished))
    call('SREM', job_key(batch) .. ':open', id)
    discard(id)
    unqueue(caller, 1)
    if call('HINCRBY', job_key(batch), 'unfinished', -1) == 0 then close(batch, 'succeeded', '') end
    return
  end
  local format, unfinished, promised, ttl, watchers = fields(id, 'format', 'unfinished', 'promised', 'ttl', 'watchers')
  unqueue(caller, unfinished)
  dequeue(id)
  if kind == 'book' then call('ZREM', books_of(caller), id) end
  call('HSET', key, 'format', math.max(format, FORMAT), 'status', status, 'answer', answer)
  add_to_job(id, caller, #answer + JOB_BYTES)
  promise(id, caller, 0 - (promised or 0))
  call('HDEL', key, 'free', 'epoch', 'progress', 'watchers', 'unfinished', 'round', 'slices', 'missing', 'limit',
    'clock', 'clock_at', 'seconds', 'build', 'run', 'next', 'trade', 'ttl', 'long', 'promised', 'arrived')
  index_ended(id, caller, now, now + ttl * 1000)
  if kind == 'batch' then
    for _, quote in ipairs(call('SMEMBERS', key .. ':open')) do discard(quote) end
  end
  call('UNLINK', key .. ':journal', key .. ':parts', key .. ':open')
  for channel in string.gmatch(watchers or '', '%S+') do
    -- A user with no channels polls instead.
    redis.pcall('PUBLISH', channel, table.concat({id, status, string.format('%d', now), answer}, ' '))
  end
end
