-- Stored markets, and the live books that follow them. Shared by every script.
--
-- markets:CALLER         hash  the latest version of each, by its name
-- versions:CALLER:NAME   hash  the digest of each version that may still be there. A version is a piece
-- followers:CALLER:NAME  set   the live books on a market
-- lent:CALLER            zset  versions that are held for a request while it is checked, by when that ends
-- live-books:CALLER      hash  the id of each, by its name
-- live:ID                hash  a live book: its document, its two jobs, and its latest valuation
-- live:ID:shown          hash  that valuation's positions, sheet by sheet
-- live:ID:records        hash  its lines' records; and the zset :changes has each by the number of its last write
--
-- A tick starts a valuation, or marks the one in progress to be followed by another. Each takes the latest version when
-- a worker first comes to it, so ticks merge and none waits behind another.

local function markets_of(caller) return 'requote:markets:' .. caller end
local function versions_of(caller, name) return 'requote:versions:' .. caller .. ':' .. name end
local function followers_of(caller, name) return 'requote:followers:' .. caller .. ':' .. name end
local function lent_of(caller) return 'requote:lent:' .. caller end
local function live_books_of(caller) return 'requote:live-books:' .. caller end
local function live_key(book) return 'requote:live:' .. book end
local function live_fields(book, ...) return unpack(call('HMGET', live_key(book), ...)) end

-- The document that holds one piece.
local function holder_of(digest) return 'p' .. digest .. ':' end

local function add_to_book(book, caller, bytes)
  call('HINCRBY', live_key(book), 'bytes', bytes)
  add_usage(caller, bytes)
end

-- Set bytes aside for its records, until its next valuation has written them.
local function promise_to_book(book, caller, bytes)
  local more = bytes - (call('HGET', live_key(book), 'promised') or 0)
  call('HSET', live_key(book), 'promised', bytes)
  call('INCRBY', PROMISED, more)
  add_usage(caller, more)
end

local function has_running(book, kind) return is_live(fields(live_fields(book, kind) or '', 'status')) end

local function start_live(book, kind)
  local caller, seed = live_fields(book, 'caller', 'seed')
  local id = kind .. ':' .. book .. ':' .. microseconds
  create(id, kind, caller, seed, 'book', book)
  call('HSET', live_key(book), kind, id)
  wake(1)
  return id
end

local function revalue(book)
  if has_running(book, 'valuation') then call('HSET', live_key(book), 'again', 1) else start_live(book, 'valuation') end
end

-- `task` has the book's id, its version, and for upkeep what it is to do.
local function give_inputs(id, caller, request, markets, task)
  keep_with_job(id, caller, '', 'request', request)
  keep_with_job(id, caller, '', 'markets', markets)
  call('HSET', job_key(id), 'task', task)
end

local function pin_valuation(id)
  local book = fields(id, 'book')
  local caller, document, market, version = live_fields(book, 'caller', 'document', 'market', 'version')
  local market_version = call('HGET', markets_of(caller), market)
  local digest = call('HGET', versions_of(caller, market), market_version)
  give_inputs(id, caller, document, holder_of(digest), book .. ' ' .. version .. ' []')
  call('HSET', job_key(id), 'market_version', market_version, 'book_version', version)
  call('HDEL', live_key(book), 'again')
end

local function tell_readers(book)
  redis.pcall('PUBLISH', VALUED, redis.sha1hex(table.concat({live_fields(book, 'caller', 'name')}, ':')))
end

local function shown_bytes(book)
  local shown, bytes = live_key(book) .. ':shown', call('HSTRLEN', live_key(book), 'answer')
  for _, sheet in ipairs(call('HKEYS', shown)) do bytes = bytes + call('HSTRLEN', shown, sheet) end
  return bytes
end

local function publish(id, book, status, answer)
  local caller, market_version, book_version = fields(id, 'caller', 'market_version', 'book_version')
  local shown, before = live_key(book) .. ':shown', shown_bytes(book)
  if status == 'succeeded' then call('RENAME', job_key(id) .. ':shown', shown) else call('DEL', shown) end
  call('HSET', live_key(book), 'serial', microseconds, 'market_version', market_version, 'book_version', book_version,
    'status', status, 'answer', answer)
  add_to_book(book, caller, shown_bytes(book) - before)
  if book_version == live_fields(book, 'version') then promise_to_book(book, caller, 0) end
  tell_readers(book)
end

function close_live(id, status, answer)
  local kind, book, wrote = fields(id, 'kind', 'book', 'wrote')
  if kind == 'valuation' and status ~= 'cancelled' then publish(id, book, status, answer) end
  discard(id)
  if kind == 'upkeep' and wrote or kind == 'valuation' and live_fields(book, 'again') then revalue(book) end
end
