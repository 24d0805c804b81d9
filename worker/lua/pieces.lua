-- Packed documents (see pieces.py), and the bytes that each caller has in the store. Shared by every script.
-- Whoever stores a document calls `hold`, and whoever removes or replaces it calls `let_go`. So no record that holds
-- one may expire by itself: removing.lua sweeps them.
--
-- pieces:CALLER    hash   each piece, by its digest
-- holders:CALLER   hash   how many records and other pieces need each
-- usage            hash   about the memory that each caller takes, or has been promised

local call = redis.call
local USAGE = 'requote:usage'
-- What Redis takes beside the text, as measured on Valkey 9: for a piece, and for one more field of a hash.
local PIECE_BYTES, FIELD_BYTES = 200, 100

local function pieces_key(caller) return 'requote:pieces:' .. caller end
local function holders_key(caller) return 'requote:holders:' .. caller end

local function add_usage(caller, bytes) call('HINCRBY', USAGE, caller, bytes) end

local function digests_in(document) return string.match(document or '', '^p(%x*):') end
local function needs(document) return string.gmatch(digests_in(document) or '', string.rep('.', 32)) end

-- The pieces that a script was sent, by digest. ARGV has each digest and its piece from `first` on.
local function pieces_sent(first)
  local sent = {}
  for index = first, #ARGV, 2 do sent[ARGV[index]] = ARGV[index + 1] end
  return sent
end

-- A piece that was sent is stored if it is new, and mends one that is damaged.
local compared = {}
local function hold(caller, document, sent)
  for digest in needs(document) do
    local is_new, piece = call('HINCRBY', holders_key(caller), digest, 1) == 1, sent and sent[digest]
    if piece and (is_new or not compared[digest]) then
      compared[digest] = true
      local stored = call('HGET', pieces_key(caller), digest)
      if stored ~= piece then
        call('HSET', pieces_key(caller), digest, piece)
        add_usage(caller, #piece + (stored and 0 - #stored or PIECE_BYTES))
      end
      if is_new then hold(caller, piece, sent) end
    end
  end
end

-- How much this script has let go of, by which a sweep knows when to stop.
local effort = 0

local function let_go(caller, document)
  effort = effort + 1
  for digest in needs(document) do
    effort = effort + 1
    if call('HINCRBY', holders_key(caller), digest, -1) <= 0 then
      local piece = call('HGET', pieces_key(caller), digest)
      call('HDEL', holders_key(caller), digest)
      if piece then
        call('HDEL', pieces_key(caller), digest)
        add_usage(caller, 0 - #piece - PIECE_BYTES)
        let_go(caller, piece)
      end
    end
  end
end
