-- Counts any number of writes. Each takes from KEYS and ARGV, in this order:
--   always       the counter;    its shape, files, bytes, the TTL in ms
--   with TOTALS  the total;      its files and bytes
--   shape has i  the id's key;   a token for this write, the id's life in ms
--   shape has h  the holds' key; the hold's id
-- and adds to the reply a status or an error, files and bytes, and with TOTALS those of the total.
-- Amounts stay strings, because Lua's numbers are exact only up to 2^53.
local COUNTED, DUPLICATE, UNKNOWN = 0, 1, 2
local EXACT = 2 ^ 53
local KEYS, ARGV = KEYS, ARGV

-- These take the places of a write's first key and first argument.
local function read(k, status)
  local fields = fieldsOf(KEYS[k], TOTALS and KEYS[k + 1], status == COUNTED)
  if fields.err then return fields end
  return status, unpack(fields)
end

local function add(k, a)
  if TOTALS then
    local failure = incrementBoth(KEYS[k], ARGV[a + 1], ARGV[a + 2], ARGV[a + 3], KEYS[k + 1], ARGV[a + 4], ARGV[a + 5])
    if failure then return failure end
    return read(k, COUNTED)
  end
  local failure, f, b = increment(KEYS[k], ARGV[a + 1], ARGV[a + 2], ARGV[a + 3])
  if failure then return failure end
  if f < EXACT and f > -EXACT and b < EXACT and b > -EXACT then return COUNTED, f, b end
  return read(k, COUNTED)
end

local function addOnce(k, a, id, token, life)
  local placed = try('SET', id, token, 'NX', 'PX', life)
  if not placed then
    local state = try('GET', id)
    if type(state) == 'table' then return state end
    if state:sub(1, 1) == '?' then return UNKNOWN end
    -- A write, so that a WAIT after this call covers the first try too.
    local left = call('PTTL', id)
    if left > 0 then try('PEXPIRE', id, left) end
    return read(k, state == token and COUNTED or DUPLICATE)
  end
  if placed.err then return placed end
  local status, f, b, totalF, totalB = add(k, a)
  if status ~= COUNTED and type(try('DEL', id)) == 'table' then call('SET', id, '?', 'PX', life) end
  return status, f, b, totalF, totalB
end

local keys, args = 1, 4 -- that every write has
if TOTALS then keys, args = 2, 6 end
local reply, n, k, a, last = {}, 0, 1, 1, #ARGV
while a <= last do
  local shape, status, f, b, totalF, totalB = ARGV[a]
  if shape == 'i' or shape == 'ih' then
    status, f, b, totalF, totalB = addOnce(k, a, KEYS[k + keys], ARGV[a + args], ARGV[a + args + 1])
    k, a = k + keys + 1, a + args + 2
  else
    status, f, b, totalF, totalB = add(k, a)
    k, a = k + keys, a + args
  end
  if shape == 'h' or shape == 'ih' then
    if status == COUNTED or status == DUPLICATE then try('HDEL', KEYS[k], ARGV[a]) end
    k, a = k + 1, a + 1
  end
  -- Nothing has been written to a replica, and the client must see this as the
  -- call's error to drop the connection.
  if status ~= COUNTED and type(status) == 'table' and status.err:find('READONLY', 1, true) then
    return redis.error_reply('READONLY You can\'t write against a read only replica.')
  end
  reply[n + 1], reply[n + 2], reply[n + 3] = status, f or 0, b or 0
  n = n + 3
  if TOTALS then
    reply[n + 1], reply[n + 2] = totalF or 0, totalB or 0
    n = n + 2
  end
end
return reply
