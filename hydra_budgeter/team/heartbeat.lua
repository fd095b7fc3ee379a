
-- What only a heartbeat does: it takes deliveries, events and signs of life.
local KEPT_EVENTS, EVENTS_IN_REPLY, RECEIPT_MS, CLOCK_TOLERANCE_MS = 1000, 200, 35 * DAY, 10000
local WHOLE_SESSION, LOG_MS, copies_key = '', 401 * DAY, team .. '::copies'
-- A stored line of the report is its zone, ten figures and its member.
local MEMBER_OF_LINE = '^%x+' .. string.rep(' %d+', 10) .. ' (.+)'
local delivery, beat, events_key = request.delivery, request.beat, team .. '::events'

local function highest(a, b) return {max(a[1], b[1]), max(a[2], b[2]), max(a[3], b[3])} end

-- The highest total wins, so neither a retry nor a copy counts twice. It can fall only where the
-- budget has come to select other sessions.
local function merged(account, figures, stored)
  local before, selectors = read(stored)
  local may_fall = is_zero(figures) or selectors ~= account.update.selectors
  return may_fall and figures or highest(figures, before), before
end

-- Several ledgers can have one agent's log, each under a session name of its own. Those names are
-- a group of copies, which maps each name to its ledger and to the time at which it joined.
local function copies_of(name)
  local stored = call('HGET', copies_key, name)
  return stored and cjson.decode(stored)
end

-- Remembers the first name under which a log is delivered, and puts any other in that name's group.
local function take_log(log, name, ledger)
  local key = team .. '::log:' .. log
  local first, first_ledger = string.match(call('GET', key) or '', '(%x+) (.+)')
  if not first or first == name then call('SET', key, name .. ' ' .. ledger, 'PX', LOG_MS) end
  local own_group = copies_of(name)
  if not first or (first == name and not own_group) then return end
  local group = copies_of(first) or {[first] = {ledger = first_ledger, joined_ms = 0}}
  for other, copy in pairs(own_group or NONE) do group[other] = copy end
  group[name] = {ledger = ledger, joined_ms = group[name] and group[name].joined_ms or now}
  for other in pairs(group) do call('HSET', copies_key, other, cjson.encode(group)) end
  call('PEXPIRE', copies_key, LOG_MS)
end

-- The budget's accounts in this window. Another machine may have a session in any of them.
local function accounts_beside(account)
  if account.beside then return account.beside end
  account.beside = {}
  for _, scope in ipairs(call('SMEMBERS', account.scopes_key)) do
    local key = account.scopes_key .. ':' .. scope
    local epoch, made = unpack(call('HMGET', key, 'epoch', 'made'))
    if made and tonumber(epoch) >= account.reset then
      table.insert(account.beside, {key = key, made = tonumber(made)})
    end
  end
  return account.beside
end

-- What a session's copies have counted of the calls that this ledger leaves out. It is added to this
-- ledger's total, or the later calls in that total would pass for repeats of those.
local function counted_by_copies(account, name, leaves, uncounted)
  local group, from_ms, spent = uncounted[1] and copies_of(name), math.huge, 0
  for other in pairs(group or NONE) do
    for _, each in ipairs(accounts_beside(account)) do
      from_ms = min(from_ms, tonumber(call('HGET', parts_key(each, leaves), other .. ':from')) or from_ms)
    end
  end
  for _, each in ipairs(uncounted) do
    if each[1] >= from_ms then spent = spent + each[2] end
  end
  return spent
end

-- A group of copies counts as one session does: for what all guards saw, or for the most that one
-- ledger has. Whatever the budget's accounts have of it beyond that is noted as this name's
-- overlap, and left out of this account. Returns how much that overlap has grown.
local function settle_overlap(account, name, leaves, spent_here)
  local group = copies_of(name)
  if not group then return 0 end
  local seen_by_all, by_ledger, due, counted = 0, {}, 0, 0
  for _, each in ipairs(accounts_beside(account)) do
    for other, copy in pairs(group) do
      local stored = call('HMGET', parts_key(each, leaves), other, other .. ':' .. WHOLE_SESSION,
        other .. ':overlap')
      local seen = read(stored[1])[1]
      local spent = max(seen, read(stored[2])[1])
      seen_by_all, by_ledger[copy.ledger] = seen_by_all + seen, (by_ledger[copy.ledger] or 0) + spent
      due = max(due, seen_by_all, by_ledger[copy.ledger])
      counted = counted + spent - (tonumber(stored[3]) or 0)
    end
  end
  local key, field = parts_key(account, leaves), name .. ':overlap'
  local before = tonumber(call('HGET', key, field)) or 0
  local after = min(spent_here, max(0, before + counted - due))
  call('HSET', key, field, whole(after))
  return after - before
end

-- A session counts for the sum of what its guards saw or, if that is more, for what one ledger has
-- of it in all. So spend that is caught up in a restored home doesn't repeat what a guard delivered.
local function take_part(account, name, origin, figures, leaves, first_ms)
  local key, field = parts_key(account, leaves), name .. ':' .. origin
  local stored = call('HMGET', key, field, name, name .. ':' .. WHOLE_SESSION, name .. ':from')
  if not stored[1] and is_zero(figures) then return end
  local after, before = merged(account, figures, stored[1])
  local seen, in_all = read(stored[2]), read(stored[3])
  local counted = highest(seen, in_all)
  if origin == WHOLE_SESSION then in_all = after else seen = plus(seen, minus(after, before), 1) end
  call('HSET', key, field, spell(after) .. ' ' .. account.update.selectors, name, spell(seen),
    name .. ':from', whole(min(first_ms, tonumber(stored[4]) or first_ms)))
  expire(account, key)
  local change = minus(highest(seen, in_all), counted)
  change[1] = change[1] - settle_overlap(account, name, leaves, max(seen[1], in_all[1]))
  account.has_risen = account.has_risen or change[1] > 0
  add_to_member(account, request.member, change)
  if leaves > 0 then
    local step = whole(leaves) .. ' ' .. request.member
    local sum = plus(read(call('HGET', account.key, 't:' .. step)), change, 1)
    call('HSET', account.key, 't:' .. step, spell(sum))
    call('ZADD', account.key .. ':steps', leaves, step)
    expire(account, account.key .. ':steps')
  end
end

-- Release 0.1.0 stored one total for each installation. That spend is merged into the same field.
local function take_old_totals(account)
  local update, field = account.update, 'i:' .. request.installation
  local stored = call('HGET', account.key, field)
  local before, selectors = read(stored)
  local after = {unpack(before)}
  if update.old_totals then
    after, selectors = merged(account, update.old_totals, stored), update.selectors
  end
  after[3] = max(before[3], update.old_granted or 0)
  if not stored and is_zero(after) then return end
  call('HSET', account.key, field, format('%s %s %s', spell(after), selectors or '0', request.member))
  account.totals = plus(account.totals, minus(after, before), 1)

  -- If 0.1.0 stored the total under this machine's own path, remove it there, as it is now here.
  local own_key = update.path and account.scopes_key .. ':' .. update.path
  local left = own_key and own_key ~= account.key and call('HMGET', own_key, field, 'totals')
  if left and left[1] then
    call('HDEL', own_key, field)
    call('HSET', own_key, 'totals', spell(plus(read(left[2]), read(left[1]), -1)))
  end
end

-- With PER=member, a part belongs to the first member who delivers it, even if a copy of the home
-- or a renamed member sends it again. Returns whether this account owns the part.
local function claim_part(account, name, origin)
  if not account.update.member_reset_ms then return true end
  local key, field = account.scopes_key .. '::owners', name .. ':' .. origin
  if call('HSETNX', key, field, account.update.scope) == 1 then expire(account, key) end
  return call('HGET', key, field) == account.update.scope
end

local function take_parts(account)
  local update = account.update
  for _, part in ipairs(update.parts or {}) do
    local name, origin, figures, leaves, granted_ms, first_ms, uncounted = unpack(part)
    figures[1] = figures[1] + counted_by_copies(account, name, leaves, uncounted)
    local is_since_reset = account.knows_reset
    if granted_ms > 0 then is_since_reset = granted_ms >= account.epoch end
    local still_counts = is_since_reset and (leaves == 0 or leaves > now)
    -- Zeros only take a part back, and so claim nothing.
    if still_counts and (is_zero(figures) or claim_part(account, name, origin)) then
      take_part(account, name, origin, figures, leaves, first_ms)
    end
  end
  if account.knows_reset and (update.old_totals or update.old_granted) then take_old_totals(account) end
end

-- Each event gets a time of its own, so that a member can go on from the last one it has read.
local function add_event(body)
  local last = tonumber(call('ZRANGE', events_key, -1, -1, 'WITHSCORES')[2]) or 0
  call('ZADD', events_key, 'NX', whole(max(now, last + 1)), body)
  call('ZREMRANGEBYRANK', events_key, 0, -KEPT_EVENTS - 1)
end

-- Announces each reached limit once, and names the member only if this delivery has passed it.
local function announce_limit(account)
  local update, spent = account.update, account.totals[1]
  local kind, limit = 'hard', hard_limit(account, account.totals[3], account.revoked)
  if not limit or spent < limit then kind, limit = 'soft', update.soft end
  if not limit or spent < limit or spent == 0 then return end
  local field = 'told:' .. kind .. ':' .. whole(limit)
  local occasion = whole(update.rolling_ms and math.floor(now / update.rolling_ms) or 0)
  if call('HGET', account.key, field) == occasion then return end
  call('HSET', account.key, field, occasion)
  if kind == 'hard' and update.soft then
    call('HSET', account.key, 'told:soft:' .. whole(update.soft), occasion)
  end
  add_event(cjson.encode({
    id = table.concat({kind, update.budget, update.window, update.scope, whole(account.epoch), occasion,
      whole(limit)}, ' '),
    kind = kind, member = account.has_risen and request.member or '', budget = update.budget,
    scope = update.scope, currency = string.sub(update.window, 1, 3),
    spent = whole(spent), limit = whole(limit),
  }))
end

local function day_key(day) return team .. '::report:' .. day end

-- A line is replaced if its weight, the sum of its figures, is higher, or if the zone has changed.
local function take_line(member, day, name, figures, expires_ms)
  local key = day_key(day)
  local zone, weight = string.match(call('HGET', key, name) or '', '(%x+) (%d+)')
  if figures == '' then
    call('HDEL', key, name)
  elseif zone ~= delivery.zone or tonumber(string.match(figures, '%d+')) > tonumber(weight) then
    call('HSET', key, name, format('%s %s %s', delivery.zone, figures, member))
    call('PEXPIREAT', key, whole(expires_ms))
  end
end

-- A line stays with the first member who has delivered it, also when it moves to another day.
local function take_lines(lines)
  local members = {}
  for _, line in ipairs(lines) do
    local stored = call('HGET', day_key(line[1]), line[2]) or ''
    members[line[2]] = members[line[2]] or string.match(stored, MEMBER_OF_LINE)
  end
  for _, line in ipairs(lines) do take_line(members[line[2]] or request.member, unpack(line)) end
end

-- A receipt that is gone before its time shows that the server has lost the team's data.
local function note_loss(is_receipt_gone)
  local key = team .. '::history'
  call('HSETNX', key, 'began_ms', whole(now))
  local began_ms = is_receipt_gone and call('HGET', key, 'began_ms')
  if began_ms and now - began_ms < RECEIPT_MS then call('HSET', key, 'lost_ms', began_ms) end
end

-- A delivery is taken only if the server still has the one before it, and the clocks agree.
-- Returns whether it is, and the serial on the receipt that it relies on.
local function open_delivery()
  local relied_key = team .. '::receipt:' .. delivery.relies_on[1]
  local relied_serial = tonumber(call('GET', relied_key)) or 0
  call('PEXPIRE', relied_key, RECEIPT_MS)
  note_loss(relied_serial == 0 and delivery.relies_on[2] > 0)
  local is_on_time = math.abs(request.now_ms - now) < CLOCK_TOLERANCE_MS
  if not is_on_time or relied_serial < delivery.relies_on[2] then return false, relied_serial end
  for _, each in ipairs(delivery.logs) do take_log(unpack(each)) end
  take_lines(delivery.lines)
  return true, relied_serial
end

local function note_contact()
  call('HSET', team .. '::members', beat.version .. ' ' .. request.member, whole(now))
  for _, each in ipairs(beat.definitions) do
    call('HSET', team .. ':' .. each[1], 'i:' .. request.installation, whole(now) .. ' ' .. each[2])
  end
  for _, body in ipairs(beat.events) do add_event(body) end
end

local function append_events(lines)
  local after = '(' .. whole(beat.events_after_ms)
  local events = call('ZRANGEBYSCORE', events_key, after, '+inf', 'WITHSCORES', 'LIMIT', 0, EVENTS_IN_REPLY)
  for number = 1, #events, 2 do
    lines[#lines + 1] = format('\n%d %s', tonumber(events[number + 1]), events[number])
  end
end
