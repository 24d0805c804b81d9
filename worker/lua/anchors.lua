-- Forget one of a caller's anchors, or list a page of them as {trade, stored anchors} in the order of their ids.
local caller, action, trade, limit = unpack(ARGV)
if action == 'forget' then
  discard('refinement:' .. caller .. ':' .. trade)
  return forget_anchor(caller, trade)
end

sweep(caller)
local page = {}
for _, id in ipairs(call('ZRANGE', anchors_by_id(caller), '(' .. trade, '+', 'BYLEX', 'LIMIT', 0, limit)) do
  local stored = redis.pcall('GET', anchor_key(caller, id))
  if not stored then forget_anchor(caller, id) end
  page[#page + 1] = {id, type(stored) == 'string' and stored or ''}
end
return page
