-- Adds to a counter and to sets of ids, unless the sets or the claims have changed
-- since they were read. Sets only grow, and a new claim is the last of its list.
--   KEYS  the counter, the claims, and the sets from the children up
--   ARGV  how many sets gain members, files, bytes, the counter's TTL and the ids'
--         life in ms, the last claim; then for each set its size, a count and so
--         many members
-- It returns 0 after a change, or else an error or the counter's fields.
local counter, files, life = KEYS[1], ARGV[2], tonumber(ARGV[5])

local function eachSet(visit)
  local a = 7
  for k = 3, #KEYS do
    local last = a + 1 + ARGV[a + 1]
    local stop = visit(KEYS[k], tonumber(ARGV[a]), a + 2, last)
    if stop then return stop end
    a = last + 1
  end
end

if ARGV[1] == '0' then
  -- A write, so that a WAIT after this call covers the first try too.
  local left = call('PTTL', KEYS[#KEYS])
  if left > 0 then try('PEXPIRE', KEYS[#KEYS], left) end
  return try('HMGET', counter, FILES, BYTES)
end

if (call('LINDEX', KEYS[2], -1) or '') ~= ARGV[6] then return 0 end
if eachSet(function(key, size) return call('SCARD', key) ~= size end) then return 0 end

local f = try('HINCRBY', counter, FILES, files)
if type(f) == 'table' then return f end
local b = try('HINCRBY', counter, BYTES, ARGV[3])
if call('PTTL', counter) == -1 then call('PEXPIRE', counter, ARGV[4]) end
local failure = type(b) == 'table' and b

-- Only an ACL can refuse SADD here, and then it refuses the first.
failure = failure or eachSet(function(key, _, first, last)
  if first > last then return end
  local added = try('SADD', key, unpack(ARGV, first, last))
  if type(added) == 'table' then
    subtract(counter, BYTES, ARGV[3])
    return added
  end
  if call('PTTL', key) < life then call('PEXPIRE', key, ARGV[5]) end
end)
if failure then
  subtract(counter, FILES, files)
  return failure
end
return call('HMGET', counter, FILES, BYTES)
