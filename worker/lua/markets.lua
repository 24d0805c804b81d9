-- Read, store or delete a caller's markets.
local action, caller = ARGV[1], ARGV[2]
local KEPT_VERSIONS, LENT_MS, TIDIED = 100, 120000, 3
local markets = markets_of(caller)

local function digest_of(name, version) return call('HGET', versions_of(caller, name), version or '') end
local function piece_of(digest) return digest and call('HGET', pieces_key(caller), digest) end

-- For each name and version (0 for the latest) that follow: the latest version, and that one's digest and piece.
local function read(lend)
  local found = {}
  for at = 4, #ARGV, 2 do
    local latest = call('HGET', markets, ARGV[at])
    local digest = digest_of(ARGV[at], ARGV[at + 1] == '0' and latest or ARGV[at + 1])
    local piece = piece_of(digest)
    if piece and lend == '1' and call('ZADD', lent_of(caller), now + LENT_MS, digest) == 1 then
      hold(caller, holder_of(digest))
    end
    found[#found + 1] = {latest or 0, piece and digest or '', piece or ''}
  end
  return found
end

local function let_go_of_version(name, version)
  local digest = digest_of(name, version)
  if digest then let_go(caller, holder_of(digest)) end
end

-- It takes the place of the version with the digest `before`, which is '' for a new market.
local function write(callers, may_evict, most_markets, name, before, digest)
  local latest, sent, bytes = call('HGET', markets, name), pieces_sent(9), 0
  if (digest_of(name, latest) or '') ~= before then return 'moved' end
  if not latest and call('HLEN', markets) >= tonumber(most_markets) then return 'too-many' end
  for _, piece in pairs(sent) do bytes = bytes + #piece + PIECE_BYTES end
  local lack = lack_of_room(caller, callers, bytes, may_evict == '1')
  if lack then return lack end
  local version, versions = call('HINCRBY', markets, name, 1), versions_of(caller, name)
  call('HSET', versions, version, digest)
  hold(caller, holder_of(digest), sent)
  let_go_of_version(name, version - KEPT_VERSIONS)
  -- An older version stays for as long as a job holds it, and its number is then found here by chance.
  local numbers = call('HRANDFIELD', versions, TIDIED)
  numbers[#numbers + 1] = version - KEPT_VERSIONS
  for _, number in ipairs(numbers) do
    if call('HEXISTS', pieces_key(caller), digest_of(name, number) or '') == 0 then call('HDEL', versions, number) end
  end
  for _, book in ipairs(call('SMEMBERS', followers_of(caller, name))) do revalue(book) end
  return 'stored'
end

-- Returns the names of the live books that keep it from being deleted; or nothing if there is no such market.
local function delete(name)
  local latest, followers = call('HGET', markets, name), call('SMEMBERS', followers_of(caller, name))
  if not latest then return false end
  for index, book in ipairs(followers) do followers[index] = live_fields(book, 'name') end
  if #followers > 0 then return followers end
  for version = math.max(latest - KEPT_VERSIONS, 0) + 1, tonumber(latest) do let_go_of_version(name, version) end
  call('UNLINK', versions_of(caller, name))
  call('HDEL', markets, name)
  return {}
end

if action == 'list' then return call('HGETALL', markets) end
return ({read = read, write = write, delete = delete})[action](unpack(ARGV, 3, 8))
