-- Whether a small quote would be accepted now from a caller that is within its share, and the live worker processes.
local callers, may_evict = ARGV[1], ARGV[2] == '1'
-- More than a quote needs, because connections' buffers make the memory in use waver by about this much.
local MARGIN_BYTES = 128 * 1024

local lack = lack_of_room('', callers, MARGIN_BYTES, may_evict)
-- This writes nothing, but fails as a write would: on a replica, a full disk, or a full store that hides its INFO.
if not lack then call('SET', 'requote:absent', '', 'XX') end
return {lack or 'ready', call('ZCOUNT', WORKERS, now, '+inf')}
