-- Opens a shared account. server.py joins this file, heartbeat.lua and exchange.lua into one
-- script. Sums are kept as their parts change, so a step's cost grows with neither the team nor its
-- past.
local request, team = cjson.decode(ARGV[1]), KEYS[1]
local call, format, max, min = redis.call, string.format, math.max, math.min
local clock = call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local HOUR, DAY = 3600000, 86400000
local NOTHING, NONE = {0, 0, 0}, {}
local MOST = 9e18 -- Only an absurd reading is more, and it would not fit an integer.

local function whole(number) return format('%d', min(number, MOST)) end

local function spell(figures)
  return format('%d %d %d', min(figures[1], MOST), min(figures[2], MOST), min(figures[3], MOST))
end

-- Parses stored figures: spend, turns and grants, and then the digest of any selectors.
local function read(text)
  if not text then return NOTHING end
  local a, b, c, word = string.match(text, '(%d+) (%d+) (%d+) ?(%x*)')
  return {tonumber(a), tonumber(b), tonumber(c)}, word
end

local function plus(a, b, sign)
  return {max(0, a[1] + sign * b[1]), max(0, a[2] + sign * b[2]), max(0, a[3] + sign * b[3])}
end

local function minus(a, b) return {a[1] - b[1], a[2] - b[2], a[3] - b[3]} end

local function is_zero(figures) return figures[1] + figures[2] + figures[3] == 0 end

-- A reset is known by its time, so one made on an emptied server still beats every earlier one.
local function last_reset(key, field, known, is_ordered)
  local stored = tonumber(call('HGET', key, field)) or 0
  local last = max(stored, known)
  if is_ordered then last = max(last + 1, now) end
  if last > stored then call('HSET', key, field, whole(last)) end
  return last
end

-- Has a key expire an hour after its account's period or window has ended.
local function expire(account, key)
  local update = account.update
  local ends = update.closes_ms or update.rolling_ms and now + 2 * update.rolling_ms
  if ends then call('PEXPIRE', key, whole(max(0, ends - now) + HOUR)) end
end

local function parts_key(account, leaves)
  return format('%s:%d:%d', account.key, account.made, leaves)
end

-- A member's sum has the same form as a total that 0.1.0 stored, so both are listed alike.
local function add_to_member(account, member, change)
  local field = 'i:@' .. member
  local sum = plus(read(call('HGET', account.key, field)), change, 1)
  call('HSET', account.key, field, spell(sum) .. ' 0 ' .. member)
  account.totals = plus(account.totals, change, 1)
end

-- A lease's three figures are the money held, the money estimated, and turns.
local function set_lease(account, name, figures)
  local field = 'l:' .. name
  local before = call('HGET', account.key, field)
  account.leased = plus(account.leased, minus(figures, read(before)), 1)
  if not is_zero(figures) then
    call('HSET', account.key, field, spell(figures))
    call('ZADD', account.leases, now + request.lease_ms, name)
    call('PEXPIRE', account.leases, DAY)
  elseif before then
    call('HDEL', account.key, field)
    call('ZREM', account.leases, name)
  end
end

-- A rolling window has a sum for each step and member, which is named by when it leaves.
local function steps_of(account, until_ms)
  local names, number = call('ZRANGEBYSCORE', account.key .. ':steps', '-inf', until_ms), 0
  return function()
    number = number + 1
    local name = names[number]
    if not name then return nil end
    local leaves, member = string.match(name, '(%d+) (.*)')
    return name, tonumber(leaves), member, (read(call('HGET', account.key, 't:' .. name)))
  end
end

local function drop_old_steps(account)
  for name, _, member, sum in steps_of(account, now) do
    add_to_member(account, member, minus(NOTHING, sum))
    account.revoked = max(0, account.revoked - sum[3])
    call('HDEL', account.key, 't:' .. name)
    call('ZREM', account.key .. ':steps', name)
  end
end

local function open(update)
  local budget_key = team .. ':' .. update.budget
  local scopes_key, scope = budget_key .. ':' .. update.window, update.scope
  local account = {update = update, scopes_key = scopes_key, member_reset = 0}
  if update.path then
    -- Stored accounts under ~ are named by a whole path, so all members use the first one given.
    local paths_key = scopes_key .. '::paths'
    call('HSETNX', paths_key, scope, update.path)
    expire(account, paths_key)
    scope = call('HGET', paths_key, scope)
  end
  account.key = scopes_key .. ':' .. scope
  account.leases = account.key .. ':leases'
  account.reset = last_reset(budget_key, 'epoch', update.reset_ms, update.order == 'reset')
  if update.member_reset_ms then
    local known, is_ordered = update.member_reset_ms, update.order == 'reset member'
    account.member_reset = last_reset(budget_key .. '::resets', scope, known, is_ordered)
  end
  account.epoch = max(account.reset, account.member_reset)
  account.knows_reset = max(update.reset_ms, update.member_reset_ms or 0) == account.epoch

  local stored = call('HMGET', account.key, 'epoch', 'totals', 'leased', 'revoked', 'made',
    'i:@' .. request.member, 'l:' .. request.writer, 'l:' .. (request.ask and request.ask.name or ''))
  account.made = tonumber(stored[5])
  if (tonumber(stored[1]) or -1) < account.epoch then
    if account.made then call('UNLINK', parts_key(account, 0)) end
    call('DEL', account.key, account.leases, account.key .. ':steps')
    stored, account.made = {}, account.made and max(account.made + 1, now)
  end
  account.totals, account.leased = read(stored[2]), read(stored[3])
  account.revoked = tonumber(stored[4]) or 0
  account.has_pending, account.has_asked = stored[7], stored[8]
  if not stored[5] then
    account.made = account.made or now
    call('HSET', account.key, 'epoch', whole(account.epoch), 'made', whole(account.made))
    call('SADD', scopes_key, scope)
  end
  if not stored[6] then add_to_member(account, request.member, NOTHING) end
  if not stored[5] or update.rolling_ms then
    expire(account, account.key)
    expire(account, scopes_key)
  end
  if update.rolling_ms then drop_old_steps(account) end
  for _, name in ipairs(call('ZRANGEBYSCORE', account.leases, '-inf', now)) do
    set_lease(account, name, NOTHING)
  end
  return account
end

local function hard_limit(account, granted, revoked)
  return account.update.hard and account.update.hard + max(0, granted - revoked)
end

local function is_closed(account, figures, revoked)
  local hard, turn_limit = hard_limit(account, figures[3], revoked), account.update.turn_limit
  return hard and figures[1] >= hard or turn_limit and figures[2] >= turn_limit
end

-- Returns when a closed rolling window reopens, and when its newest step leaves. Zero is never.
local function times_in_window(account, figures)
  local newest = call('ZRANGE', account.key .. ':steps', -1, -1, 'WITHSCORES')[2]
  local revoked, reopens = account.revoked, 0
  if is_closed(account, figures, revoked) then
    for _, leaves, _, sum in steps_of(account, '+inf') do
      if leaves > reopens and not is_closed(account, figures, revoked) then break end
      figures, revoked, reopens = plus(figures, sum, -1), max(0, revoked - sum[3]), leaves
    end
  end
  return is_closed(account, figures, revoked) and 0 or reopens, tonumber(newest) or 0
end
