-- How anchors are written. Shared by the scripts that end a quote and that take a book's.

-- They take the place of those `before`.
local function store_anchors(caller, before, sent, ttl, max_anchors, trade, anchors, requoted)
  local by_id, by_expiry = anchors_by_id(caller), anchors_by_expiry(caller)
  hold(caller, anchors, sent)  -- first, so that the pieces that they share with those before them stay
  let_go_of_anchors(caller, before)
  call('SET', anchor_key(caller, trade), anchors)
  add_usage(caller, #anchors + TRADE_BYTES)
  call('ZADD', by_expiry, now + ttl * 1000, trade)
  if call('ZADD', by_id, 0, trade) == 1 then
    local excess = call('ZCARD', by_expiry) - max_anchors
    if excess > 0 then
      for _, old in ipairs(call('ZRANGE', by_expiry, 0, math.min(excess, 100) - 1)) do forget_anchor(caller, old) end
    end
  end
  if requoted == '1' then call('ZADD', REQUOTED, 'NX', now, caller .. ':' .. trade) end
  if not digests_in(before) then  -- Formats 1 and 2 let the indexes expire.
    call('PERSIST', by_id)
    call('PERSIST', by_expiry)
  end
end
