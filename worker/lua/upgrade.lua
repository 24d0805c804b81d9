-- Take over a part of what earlier formats left. Returns 1 once done.
-- Format 1 had one queue for all, and no index of ended jobs. Format 2 had one index for all callers. Both left it to
-- Redis to expire their ended jobs, and counted them to nobody.
local OLD_QUEUE, OLD_INDEX, CURSOR, PART = 'requote:ready', 'requote:ended', 'requote:upgrade-cursor', 1000

local function take_over(id, ended_at)
  local key = job_key(id)
  local caller, idempotency = fields(id, 'caller', 'idempotency')
  local life = call('PTTL', key)
  if life < 0 then return end
  index_ended(id, caller, ended_at, now + life)
  for _, each in ipairs({key, key .. ':quotes', key .. ':results', idempotency or nil}) do
    call('PERSIST', each)
    local bytes = redis.pcall('MEMORY', 'USAGE', each)
    add_to_job(id, caller, type(bytes) == 'number' and bytes or 0)
  end
end

for _, id in ipairs(call('ZRANGE', OLD_QUEUE, 0, PART - 1)) do
  call('ZREM', OLD_QUEUE, id)
  if (fields(id, 'free') or '') ~= '' then enqueue(id) end
end

local indexed = call('ZPOPMIN', OLD_INDEX, PART)
for index = 1, #indexed, 2 do take_over(indexed[index], indexed[index + 1]) end

local cursor = call('GET', CURSOR) or '0'
if cursor == 'done' then return 1 - call('EXISTS', OLD_INDEX) end
local found = call('SCAN', cursor, 'MATCH', job_key(string.rep('?', 32)), 'COUNT', PART, 'TYPE', 'hash')
for _, key in ipairs(found[2]) do
  local status, ttl = unpack(call('HMGET', key, 'status', 'ttl'))
  if ttl and not is_live(status) then take_over(string.sub(key, -32), now - ttl * 1000 + call('PTTL', key)) end
end
call('SET', CURSOR, found[1] == '0' and 'done' or found[1])
return 0
