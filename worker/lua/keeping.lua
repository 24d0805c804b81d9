-- How anchors are written. Shared by the scripts that end a quote and that take a book's.

local function stored_anchors(caller, trade)
  local stored = redis.pcall('GET', anchor_key(caller, trade))
  return type(stored) == 'string' and stored or ''
end

local function store_anchors(caller, ttl, max_anchors, trade, anchors, digests, requoted)
  local by_expiry = anchors_by_expiry(caller)
  call('SET', anchor_key(caller, trade), anchors, 'EX', ttl)
  use_surfaces(caller, trade, digests, ttl)
  call('ZADD', by_expiry, now + ttl * 1000, trade)
  if call('ZADD', anchors_by_id(caller), 0, trade) == 1 then
    local excess = math.max(call('ZCARD', by_expiry) - max_anchors, call('ZCOUNT', by_expiry, 0, now))
    if excess > 0 then
      for _, old in ipairs(call('ZRANGE', by_expiry, 0, math.min(excess, 100) - 1)) do forget_anchor(caller, old) end
    end
  end
  if requoted == '1' then call('ZADD', REQUOTED, 'NX', now, caller .. ':' .. trade) end
end

-- After the anchors. ARGV has digests and their quotes from `first` on; a surface that no anchor uses is not kept.
local function finish_storing(caller, ttl, first)
  for index = first, #ARGV, 2 do
    local surface = surface_key(caller, ARGV[index])
    if call('EXISTS', surface) == 1 then call('HSET', surface, 'quotes', ARGV[index + 1]) end
  end
  call('EXPIRE', anchors_by_expiry(caller), ttl)
  call('EXPIRE', anchors_by_id(caller), ttl)
end
