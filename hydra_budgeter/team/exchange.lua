
-- One atomic step: take a delivery, renew leases, and perhaps admit a prompt. See wire.py.
local KEPT_EVENTS, EVENTS_IN_REPLY, RECEIPT_MS, CLOCK_TOLERANCE_MS = 1000, 200, 35 * DAY, 10000
local delivery, beat, ask = request.delivery, request.beat, request.ask
local events_key = team .. '::events'

local function receipt_key(name) return team .. '::receipt:' .. name end

-- No two have the same time, so that a member can go on from the last one it has read.
local function add_event(body)
  local last = tonumber(call('ZRANGE', events_key, -1, -1, 'WITHSCORES')[2]) or 0
  call('ZADD', events_key, 'NX', whole(max(now, last + 1)), body)
  call('ZREMRANGEBYRANK', events_key, 0, -KEPT_EVENTS - 1)
end

-- Each limit is told once. Its member is known only if this very delivery has passed it.
local function tell_of_limit(account)
  local offer, spent = account.offer, account.totals[1]
  local kind, limit = 'hard', hard_limit(account, account.totals[3], account.revoked)
  if not limit or spent < limit then kind, limit = 'soft', offer.soft end
  if not limit or spent < limit or spent == 0 then return end
  local field = 'told:' .. kind .. ':' .. whole(limit)
  local occasion = whole(offer.rolling_ms and math.floor(now / offer.rolling_ms) or 0)
  if call('HGET', account.key, field) == occasion then return end
  call('HSET', account.key, field, occasion)
  if kind == 'hard' and offer.soft then
    call('HSET', account.key, 'told:soft:' .. whole(offer.soft), occasion)
  end
  add_event(cjson.encode({
    id = table.concat({kind, offer.budget, offer.window, offer.scope, whole(account.epoch), occasion,
      whole(limit)}, ' '),
    kind = kind, member = account.has_risen and request.member or '', budget = offer.budget,
    scope = offer.scope, currency = string.sub(offer.window, 1, 3),
    spent = whole(spent), limit = whole(limit),
  }))
end

-- A line's figures only rise, and begin with their sum. Another zone has other days.
local function take_line(day, name, figures, expires_ms)
  local key = team .. '::report:' .. day
  local zone, weight = string.match(call('HGET', key, name) or '', '(%x+) (%d+)')
  if figures == '' then
    call('HDEL', key, name)
  elseif zone ~= delivery.zone or tonumber(string.match(figures, '%d+')) > tonumber(weight) then
    call('HSET', key, name, format('%s %s %s', delivery.zone, figures, request.member))
    call('PEXPIREAT', key, whole(expires_ms))
  end
end

local serial = tonumber(call('GET', receipt_key(request.receipt))) or 0
local relied_serial, takes_delivery = 0, false
if delivery then
  local relied_key = receipt_key(delivery.relies_on[1])
  relied_serial = tonumber(call('GET', relied_key)) or 0
  local is_on_time = math.abs(request.now_ms - now) < CLOCK_TOLERANCE_MS
  takes_delivery = is_on_time and relied_serial >= delivery.relies_on[2]
  call('PEXPIRE', relied_key, RECEIPT_MS)
end
if takes_delivery then
  for _, line in ipairs(delivery.lines) do take_line(unpack(line)) end
  serial = max(serial, delivery.serial)
end
if beat then
  call('HSET', team .. '::members', beat.version .. ' ' .. request.member, whole(now))
  for _, each in ipairs(beat.definitions) do
    call('HSET', team .. ':' .. each[1], 'i:' .. request.installation, whole(now) .. ' ' .. each[2])
  end
  for _, body in ipairs(beat.events) do add_event(body) end
end

local accounts, lines, fits = {}, {}, true
for number, offer in ipairs(request.offers) do
  local account = open(offer)
  if takes_delivery then take_parts(account) end
  if account.knows_reset then account.revoked = max(account.revoked, offer.revoked or 0) end
  if offer.order == 'revoke' then account.revoked = account.totals[3] end
  if beat then tell_of_limit(account) end

  -- What this process has yet to deliver is a lease meanwhile, so that the others count it too.
  local pending = {0, 0, 0}
  for _, each in ipairs(account.knows_reset and offer.pending or {}) do
    if each[1] > serial then pending = plus(pending, each[2], 1) end
  end
  local own = {0, pending[1], pending[2]}
  set_lease(account, request.receipt, own)
  for _, lease in ipairs(offer.leases or {}) do
    set_lease(account, lease[1], {lease[2], lease[3], 0})
    own = plus(own, {lease[2], lease[3], 0}, 1)
  end
  -- A retry must not be refused for its own first try.
  if ask then set_lease(account, ask.name, {0, 0, 0}) end

  local totals, leased = account.totals, account.leased
  local used = {totals[1] + leased[2], totals[2] + leased[3], totals[3] + pending[3]}
  local reopens, lapses = 0, 0
  if offer.rolling_ms then reopens, lapses = times_in_window(account, used) end
  if ask and ask.counts_holds then used[1] = used[1] + leased[1] end
  if ask and is_closed(account, used, account.revoked) then fits = false end
  accounts[number] = account
  lines[number] = format('\n%.0f %.0f %.0f %s %.0f %s %.0f %.0f', account.reset, account.member_reset,
    account.made, spell(totals), account.revoked, spell(plus(leased, own, -1)), reopens, lapses)
  save(account)
end

-- The new lease also stands for the turn, until its process has delivered that.
for _, account in ipairs(ask and fits and accounts or {}) do
  set_lease(account, ask.name, {account.offer.hold, 0, 1})
  call('HSET', account.key, 'leased', spell(account.leased))
end
if takes_delivery and delivery.serial > 0 then
  call('SET', receipt_key(request.receipt), whole(serial), 'PX', RECEIPT_MS)
end
if beat then
  local after = '(' .. whole(beat.events_after_ms)
  local events = call('ZRANGEBYSCORE', events_key, after, '+inf', 'WITHSCORES', 'LIMIT', 0, EVENTS_IN_REPLY)
  for number = 1, #events, 2 do
    lines[#lines + 1] = format('\n%.0f %s', tonumber(events[number + 1]), events[number])
  end
end
local policy_ms = tonumber(call('HGET', team .. '::policy', 'at_ms')) or 0
return format('%.0f %d %d %.0f %.0f %.0f', now, fits and 1 or 0, takes_delivery and 1 or 0, serial,
  relied_serial, policy_ms) .. table.concat(lines)
