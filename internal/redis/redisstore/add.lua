-- Counts any number of writes. Each takes from KEYS and ARGV, in this order:
--   always       the counter;    its shape, files, bytes, the TTL in ms
--   shape has i  the id's key;   a token for this write, the id's life in ms
--   shape has h  the holds' key; the hold's id
-- and adds three values to the reply: a status or an error, files, bytes.
-- Amounts stay strings, because Lua's numbers are exact only up to 2^53.
local COUNTED, DUPLICATE, UNKNOWN = 0, 1, 2
local EXACT = 2 ^ 53

local function total(key, status)
  local fields = try('HMGET', key, FILES, BYTES)
  if fields.err then return fields, 0, 0 end
  return status, fields[1] or 0, fields[2] or 0
end

local function add(key, files, bytes, ttl)
  local f = try('HINCRBY', key, FILES, files)
  if type(f) == 'table' then return f, 0, 0 end
  local b = try('HINCRBY', key, BYTES, bytes)
  if call('PTTL', key) == -1 then call('PEXPIRE', key, ttl) end
  if type(b) == 'table' then
    subtract(key, FILES, files)
    return b, 0, 0
  end
  if f < EXACT and f > -EXACT and b < EXACT and b > -EXACT then return COUNTED, f, b end
  return total(key, COUNTED)
end

local function addOnce(key, files, bytes, ttl, id, token, life)
  local placed = try('SET', id, token, 'NX', 'PX', life)
  if not placed then
    local state = try('GET', id)
    if type(state) == 'table' then return state, 0, 0 end
    if state:sub(1, 1) == '?' then return UNKNOWN, 0, 0 end
    -- A write, so that a WAIT after this call covers the first try too.
    local left = call('PTTL', id)
    if left > 0 then try('PEXPIRE', id, left) end
    return total(key, state == token and COUNTED or DUPLICATE)
  end
  if placed.err then return placed, 0, 0 end
  local status, f, b = add(key, files, bytes, ttl)
  if status ~= COUNTED and type(try('DEL', id)) == 'table' then call('SET', id, '?', 'PX', life) end
  return status, f, b
end

local KEYS, ARGV = KEYS, ARGV
local reply, n, k, a, last = {}, 0, 1, 1, #ARGV
while a <= last do
  local shape, status, f, b = ARGV[a]
  if shape == 'i' or shape == 'ih' then
    status, f, b = addOnce(KEYS[k], ARGV[a + 1], ARGV[a + 2], ARGV[a + 3], KEYS[k + 1], ARGV[a + 4], ARGV[a + 5])
    k, a = k + 2, a + 6
  else
    status, f, b = add(KEYS[k], ARGV[a + 1], ARGV[a + 2], ARGV[a + 3])
    k, a = k + 1, a + 4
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
  reply[n + 1], reply[n + 2], reply[n + 3] = status, f, b
  n = n + 3
end
return reply
