-- What a live book's job reads and writes as it runs. It returns nothing if the turn is void.
local id, action = holding(ARGV[1]), ARGV[2]
if not id then return false end
local book, caller = fields(id, 'book', 'caller')
local records, changes = live_key(book) .. ':records', live_key(book) .. ':changes'

if action == 'changed' then
  return {live_fields(book, 'written') or 0, call('ZRANGE', changes, '(' .. ARGV[3], '+inf', 'BYSCORE')}
elseif action == 'read' then
  return call('HMGET', records, unpack(ARGV, 3))
elseif action == 'write' then
  -- It follows the clock, so that a store that has lost its last writes does not give their numbers again.
  local written = math.max((live_fields(book, 'written') or 0) + 1, now)
  for at = 3, #ARGV, 2 do
    local before = call('HSTRLEN', records, ARGV[at])
    add_to_book(book, caller, #ARGV[at + 1] - before + 2 * FIELD_BYTES * call('HSET', records, ARGV[at], ARGV[at + 1]))
    call('ZADD', changes, written, ARGV[at])
  end
  call('HSET', live_key(book), 'written', written)
  call('HSET', job_key(id), 'wrote', 1)
elseif action == 'forget' then
  for at = 3, #ARGV do
    local before = call('HSTRLEN', records, ARGV[at])
    add_to_book(book, caller, 0 - before - 2 * FIELD_BYTES * call('HDEL', records, ARGV[at]))
    call('ZREM', changes, ARGV[at])
  end
elseif action == 'show' then
  call('HSET', job_key(id) .. ':shown', unpack(ARGV, 3))
elseif action == 'order' and not has_running(book, 'upkeep') then
  local request, markets, version = fields(id, 'request', 'markets', 'book_version')
  give_inputs(start_live(book, 'upkeep'), caller, request, markets, table.concat({book, version, ARGV[3]}, ' '))
end
return {}
