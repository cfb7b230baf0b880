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
