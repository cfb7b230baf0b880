local call, try = redis.call, redis.pcall
local FILES, BYTES = 'RealTimeFileNum', 'RealTimeFileQuota'

local function subtract(key, field, n)
  if n == '-9223372036854775808' then
    call('HINCRBY', key, field, '9223372036854775807')
    call('HINCRBY', key, field, '1')
  elseif n ~= '0' then
    call('HINCRBY', key, field, n:sub(1, 1) == '-' and n:sub(2) or '-' .. n)
  end
end

-- Adds to both fields or to neither, and returns an error or their values. A total gets
-- its expiry each time, and a day only if it has none.
local function increment(key, files, bytes, ttl, isTotal)
  local f = try('HINCRBY', key, FILES, files)
  if type(f) == 'table' then return f end
  local b = try('HINCRBY', key, BYTES, bytes)
  if isTotal or call('PTTL', key) == -1 then call('PEXPIRE', key, ttl) end
  if type(b) == 'table' then
    subtract(key, FILES, files)
    return b
  end
  return nil, f, b
end

local function takeBack(key, files, bytes)
  subtract(key, FILES, files)
  subtract(key, BYTES, bytes)
end

-- Adds to a day and to a total, or to neither. A day that does not change is not created.
local function incrementBoth(key, files, bytes, ttl, total, totalFiles, totalBytes)
  local changesDay = files ~= '0' or bytes ~= '0'
  local failure = changesDay and increment(key, files, bytes, ttl)
  if failure then return failure end
  failure = increment(total, totalFiles, totalBytes, TOTAL_TTL, true)
  if failure then takeBack(key, files, bytes) end
  return failure
end

-- Returns an error, or the fields of a day and of a total, if there is one. A day that
-- was left alone reads as zero if it is damaged, as its write has counted.
local function fieldsOf(key, total, counted)
  local day = try('HMGET', key, FILES, BYTES)
  if day.err and not counted then return day end
  local fields = {day[1] or 0, day[2] or 0}
  if total then
    local running = try('HMGET', total, FILES, BYTES)
    if running.err then return running end
    fields[3], fields[4] = running[1] or 0, running[2] or 0
  end
  return fields
end
