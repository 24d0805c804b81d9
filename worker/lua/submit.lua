-- Accept a job, or say why not. The first write is one that a full store refuses, so no job is ever half stored.
local id, kind, caller, callers, seed, ttl, max_queued, may_evict, watcher, idempotency, fingerprint, original, trade,
  work, promised, markets, count = unpack(ARGV, 1, 17)
local FIRST_REQUEST = 18
local key, sent = job_key(id), pieces_sent(FIRST_REQUEST + count)

if idempotency ~= '' then
  idempotency = 'requote:idempotency:' .. caller .. ':' .. idempotency
  local earlier, its_fingerprint = string.match(call('GET', idempotency) or '', '(%S+) (%S+)')
  if earlier and has_job(caller, earlier) then
    return its_fingerprint == fingerprint and {'known', earlier} or {'mismatch'}
  end
end

local bytes = 0
for index = FIRST_REQUEST, FIRST_REQUEST + count - 1 do bytes = bytes + #ARGV[index] end
for digest, piece in pairs(sent) do
  if call('HEXISTS', pieces_key(caller), digest) == 0 then bytes = bytes + #piece + PIECE_BYTES end
end
if original ~= '' then
  if not has_job(caller, original) then return {'gone'} end
  seed, count, work, promised, markets = fields(original, 'seed', 'count', 'work', 'bytes', 'markets')
  work, promised, markets = work or count, promised or 0, markets or ''
end
for digest in needs(markets) do
  if call('HEXISTS', pieces_key(caller), digest) == 0 then return {'moved'} end
end
-- However large a job is, it fits a queue that is empty.
local unfinished = kind == 'book' and math.min(work, max_queued) or count
if (call('HGET', PENDING, caller) or 0) + unfinished > tonumber(max_queued) then return {'busy'} end

local lack = lack_of_room(caller, callers, bytes + promised, may_evict == '1')
if lack then return {lack} end
if original ~= '' and not has_job(caller, original) then return {'gone'} end  -- it gave way

if kind == 'book' then
  call('HSET', key, 'arrived', microseconds, 'work', work)
  call('ZADD', books_of(caller), microseconds, id)
end
create(id, kind, caller, seed, 'ttl', ttl, 'count', count, 'unfinished', unfinished, 'watchers', watcher, 'created', now)
list_job(id, caller, microseconds)
if markets ~= '' then keep_with_job(id, caller, '', 'markets', markets) end
promise(id, caller, promised)
if original ~= '' then
  local request, anchors, cutoff = fields(original, 'request', 'anchors', 'cutoff')
  call('HSET', key, 'replay', 1)
  keep_with_job(id, caller, '', 'request', request or '')
  keep_with_job(id, caller, '', 'anchors', anchors or '')
  if cutoff then call('HSET', key, 'cutoff', cutoff) end
  local kept = call('HGETALL', job_key(original) .. ':quotes')
  for index = 1, #kept, 2 do keep_with_job(id, caller, ':quotes', kept[index], kept[index + 1]) end
elseif kind == 'batch' then
  for index = 0, count - 1 do
    keep_with_job(id, caller, ':quotes', 'request:' .. index, ARGV[FIRST_REQUEST + index], sent)
  end
else
  keep_with_job(id, caller, '', 'request', ARGV[FIRST_REQUEST], sent)
  call('HSET', key, 'trade', trade)
end
if idempotency ~= '' then
  call('SET', idempotency, id .. ' ' .. fingerprint)
  call('HSET', key, 'idempotency', idempotency)
  add_to_job(id, caller, 2 * (#idempotency + FIELD_BYTES) + #fingerprint)
end
call('HINCRBY', PENDING, caller, unfinished)
wake(count)
return {'accepted', now}
