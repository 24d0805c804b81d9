-- Read, store or delete a caller's live books, and read their valuations.
local action, caller, name = unpack(ARGV, 1, 3)
local books = live_books_of(caller)
local book = name and call('HGET', books, name)

local function summary(each) return {live_fields(each, 'name', 'market', 'version', 'positions')} end

local function cancel_jobs()
  for _, id in ipairs({live_fields(book, 'valuation', 'upkeep')}) do
    if id then discard(id) end
  end
end

local function delete()
  local key, document, market, bytes = live_key(book), live_fields(book, 'document', 'market', 'bytes')
  cancel_jobs()
  tell_readers(book)
  promise_to_book(book, caller, 0)
  let_go(caller, document)
  add_usage(caller, 0 - bytes)
  call('SREM', followers_of(caller, market), book)
  call('UNLINK', key, key .. ':shown', key .. ':records', key .. ':changes')
  return call('HDEL', books, name)
end

-- A change names the `before` that it was made to, and lets the work in progress end. A whole book breaks that off.
local function write(callers, may_evict, most_books, most_positions, position_bytes, before, new_id, seed, market, positions,
  document)
  local sent, others, bytes = pieces_sent(15), 0, #document
  local old, old_market, version, old_positions = live_fields(book or '', 'document', 'market', 'version', 'positions')
  if before ~= '' and old ~= before then return {'moved'} end
  if call('HEXISTS', markets_of(caller), market) == 0 then return {'moved'} end
  if old == document then return {'stored', summary(book)} end
  if not book and call('HLEN', books) >= tonumber(most_books) then return {'too-many'} end
  for _, other in ipairs(call('HVALS', books)) do others = others + (other == book and 0 or live_fields(other, 'positions')) end
  if others + positions > tonumber(most_positions) then return {'too-large', others} end
  for _, piece in pairs(sent) do bytes = bytes + #piece + PIECE_BYTES end
  local to_come = math.max(positions - (old_positions or 0), 0) * position_bytes
  local lack = lack_of_room(caller, callers, bytes + to_come, may_evict == '1')
  if lack then return {lack} end

  hold(caller, document, sent)
  if book and old_market ~= market then  -- Its records are of the other market's versions.
    delete()
    book, old = nil, nil
  end
  if not book then
    book = new_id
    call('HSET', books, name, book)
    call('HSET', live_key(book), 'format', FORMAT, 'caller', caller, 'name', name, 'market', market, 'seed', seed)
    call('SADD', followers_of(caller, market), book)
  elseif before == '' then
    cancel_jobs()
  end
  let_go(caller, old)
  call('HSET', live_key(book), 'document', document, 'positions', positions, 'version', (version or 0) + 1)
  add_to_book(book, caller, #document - (old and #old or -JOB_BYTES))
  promise_to_book(book, caller, (live_fields(book, 'promised') or 0) + to_come)
  revalue(book)
  return {'stored', summary(book)}
end

-- Its summary; and its latest valuation, if that is of at least these versions and is not the one `seen`.
local function read(least_market, least_book, seen, with_positions)
  local version, serial, market_version, book_version, status =
    live_fields(book, 'version', 'serial', 'market_version', 'book_version', 'status')
  local is_due = serial and serial ~= seen and tonumber(market_version) >= tonumber(least_market)
    and tonumber(book_version) >= math.min(least_book, version)
  if not is_due then return {summary(book)} end
  local shown, sheets = live_key(book) .. ':shown', {}
  for sheet = 1, with_positions == '1' and call('HLEN', shown) or 0 do sheets[sheet] = call('HGET', shown, sheet - 1) end
  return {summary(book), {serial, market_version, book_version, status, live_fields(book, 'answer'), sheets}}
end

if action == 'list' then
  local found = {}
  for index, each in ipairs(call('HVALS', books)) do found[index] = summary(each) end
  return found
end
if action == 'write' then return write(unpack(ARGV, 4, 14)) end
if not book then return false end
if action == 'document' then return {live_fields(book, 'version', 'document')} end
return ({read = read, delete = delete})[action](unpack(ARGV, 4))
