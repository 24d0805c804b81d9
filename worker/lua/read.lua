-- Read a caller's job; first cancel it, or ask to be told of its end.
local id, caller, watcher, cancel = unpack(ARGV)
if not has_job(caller, id) then return false end

local status, watchers = fields(id, 'status', 'watchers')
if is_live(status) then
  if cancel == '1' then
    close(id, 'cancelled', '')
  elseif watcher ~= '' and not string.find(watchers, watcher, 1, true) then
    call('HSET', job_key(id), 'watchers', watchers .. ' ' .. watcher)
  end
end
local ended_at = call('ZSCORE', jobs_by_end(caller), id)
return {ended_at, fields(id, 'created', 'format', 'kind', 'status', 'progress', 'answer', 'count', 'unfinished')}
