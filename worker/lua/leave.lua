-- Store the anchors of some of a book's trades. Returns {trade, stored} for those that have changed since they were
-- read, which must be merged again; or nothing if the turn is void.
local turn, count, ttl, max_anchors = unpack(ARGV, 1, 4)
local FIRST, WIDTH = 5, 4
local id = holding(turn)
if not id then return false end

local caller, sent, conflicts = fields(id, 'caller'), pieces_sent(FIRST + WIDTH * count), {}
for at = FIRST, FIRST + WIDTH * count - 1, WIDTH do
  local digest_as_read, trade = ARGV[at], ARGV[at + 1]
  local stored = stored_anchors(caller, trade)
  if redis.sha1hex(stored) == digest_as_read then
    store_anchors(caller, stored, sent, ttl, max_anchors, unpack(ARGV, at + 1, at + WIDTH - 1))
  else
    conflicts[#conflicts + 1] = {trade, stored}
  end
end
return conflicts
