-- Take over a part of what format 1 left: it had one queue for all, and no index of ended jobs. Returns 1 once done.
local OLD_QUEUE, CURSOR, PART = 'requote:ready', 'requote:upgrade-cursor', 2000

for _, id in ipairs(call('ZRANGE', OLD_QUEUE, 0, PART - 1)) do
  call('ZREM', OLD_QUEUE, id)
  if (fields(id, 'free') or '') ~= '' then enqueue(id) end
end

local cursor = call('GET', CURSOR) or '0'
if cursor == 'done' then return 1 end
local found = call('SCAN', cursor, 'MATCH', job_key(string.rep('?', 32)), 'COUNT', PART, 'TYPE', 'hash')
for _, key in ipairs(found[2]) do
  local status, ttl = unpack(call('HMGET', key, 'status', 'ttl'))
  if ttl and not is_live(status) then
    call('ZADD', ENDED, now - ttl * 1000 + call('PTTL', key), string.sub(key, -32))
  end
end
call('SET', CURSOR, found[1] == '0' and 'done' or found[1])
return 0
