-- Adds to a counter and to sets of ids, unless the sets or the claims have changed
-- since they were read. Sets only grow, and a new claim is the last of its list.
--   KEYS  the counter, the claims, and the sets from the children up; with TOTALS, the total
--   ARGV  how many sets gain members, files, bytes, the counter's TTL and the ids'
--         life in ms, the last claim; then for each set its size, a count and so
--         many members; with TOTALS, the total's files and bytes
-- It returns 0 after a change, or else an error or the fields of the counter and the total.
local counter, files, bytes, life = KEYS[1], ARGV[2], ARGV[3], tonumber(ARGV[5])
local total, totalFiles, totalBytes = TOTALS and KEYS[#KEYS], ARGV[#ARGV - 1], ARGV[#ARGV]
local root = TOTALS and #KEYS - 1 or #KEYS

local function eachSet(visit)
  local a = 7
  for k = 3, root do
    local last = a + 1 + ARGV[a + 1]
    local stop = visit(KEYS[k], tonumber(ARGV[a]), a + 2, last)
    if stop then return stop end
    a = last + 1
  end
end

if ARGV[1] == '0' then
  -- A write, so that a WAIT after this call covers the first try too.
  local left = call('PTTL', KEYS[root])
  if left > 0 then try('PEXPIRE', KEYS[root], left) end
  return fieldsOf(counter, total)
end

if (call('LINDEX', KEYS[2], -1) or '') ~= ARGV[6] then return 0 end
if eachSet(function(key, size) return call('SCARD', key) ~= size end) then return 0 end

local failure
if total then
  failure = incrementBoth(counter, files, bytes, ARGV[4], total, totalFiles, totalBytes)
else
  failure = increment(counter, files, bytes, ARGV[4])
end
if failure then return failure end

-- Only an ACL can refuse SADD here, and then it refuses the first.
failure = eachSet(function(key, _, first, last)
  if first > last then return end
  local added = try('SADD', key, unpack(ARGV, first, last))
  if type(added) == 'table' then return added end
  if call('PTTL', key) < life then call('PEXPIRE', key, ARGV[5]) end
end)
if failure then
  takeBack(counter, files, bytes)
  if total then takeBack(total, totalFiles, totalBytes) end
  return failure
end
return fieldsOf(counter, total, true)
