-- Accept a job, or say why not. The first write is one that a full store refuses, so no job is ever half stored.
local id, kind, caller, seed, ttl, max_queued, may_evict, watcher, idempotency, fingerprint, original, trade =
  unpack(ARGV, 1, 12)
local FIRST_REQUEST = 13
local key = job_key(id)

if idempotency ~= '' then
  idempotency = 'requote:idempotency:' .. caller .. ':' .. idempotency
  local earlier, its_fingerprint = string.match(call('GET', idempotency) or '', '(%S+) (%S+)')
  if earlier and call('EXISTS', job_key(earlier)) == 1 then
    return its_fingerprint == fingerprint and {'known', earlier} or {'mismatch'}
  end
end

local count = #ARGV - FIRST_REQUEST + 1
if original ~= '' then seed, count = fields(original, 'seed', 'count') end
if not seed then return {'gone'} end
if (call('HGET', PENDING, caller) or 0) + count > tonumber(max_queued) then return {'busy'} end

local bytes = 0
for index = FIRST_REQUEST, #ARGV do bytes = bytes + #ARGV[index] end
local lack = lack_of_room(caller, count, bytes, may_evict == '1')
if lack then return {lack} end
if original ~= '' and call('EXISTS', job_key(original)) == 0 then return {'gone'} end  -- it gave way

create(id, kind, caller, seed, 'ttl', ttl, 'count', count, 'unfinished', count, 'watchers', watcher)
if original ~= '' then
  local request, anchors, cutoff = fields(original, 'request', 'anchors', 'cutoff')
  call('HSET', key, 'replay', 1, 'request', request or '', 'anchors', anchors or '')
  if cutoff then call('HSET', key, 'cutoff', cutoff) end
  call('COPY', job_key(original) .. ':quotes', key .. ':quotes')
  call('PERSIST', key .. ':quotes')
elseif kind == 'batch' then
  for index = 0, count - 1 do call('HSET', key .. ':quotes', 'request:' .. index, ARGV[FIRST_REQUEST + index]) end
else
  call('HSET', key, 'request', ARGV[FIRST_REQUEST], 'trade', trade)
end
if idempotency ~= '' then
  call('SET', idempotency, id .. ' ' .. fingerprint)
  call('HSET', key, 'idempotency', idempotency)
end
call('HINCRBY', PENDING, caller, count)
wake(count)
return {'accepted'}
