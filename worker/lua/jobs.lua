-- A page of a caller's jobs, newest first, from before the one that is listed as `after`.
local caller, after, limit = unpack(ARGV)
sweep(caller)
local page = {}
local from = after == '' and '+' or '(' .. after
for index, listed in ipairs(call('ZRANGE', jobs_by_start(caller), from, '-', 'BYLEX', 'REV', 'LIMIT', 0, limit)) do
  local id = string.match(listed, ':(.+)')
  page[index] = {listed, id, call('ZSCORE', jobs_by_end(caller), id), fields(id, 'created', 'kind', 'status')}
end
return page
