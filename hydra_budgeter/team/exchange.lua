-- One atomic step over a member's shared accounts: publish, lease, and perhaps admit a prompt.
-- KEYS: for each account, its budget's hash, its own hash, its leases' expiries, its scopes' set.
-- ARGV[1]: JSON, as server.py builds it. The reply is one line of integers.
local installation, member, lease_ms, ask_id, accounts = unpack(cjson.decode(ARGV[1]))
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local own_field = 'i:' .. installation

local function triple(text)
  if not text then return 0, 0, 0 end
  local a, b, c = string.match(text, '(%d+) (%d+) (%d+)')
  return tonumber(a), tonumber(b), tonumber(c)
end

-- Sums are kept as entries change, so that a step's cost doesn't grow with the team.
local function set_lease(state, id, held, estimate, turns)
  local field = 'l:' .. id
  local old_held, old_estimate, old_turns = triple(redis.call('HGET', state.key, field))
  state.held = state.held + held - old_held
  state.estimate = state.estimate + estimate - old_estimate
  state.pending = state.pending + turns - old_turns
  if held + estimate + turns > 0 then
    redis.call('HSET', state.key, field, string.format('%.0f %.0f %.0f', held, estimate, turns))
    redis.call('ZADD', state.leases, now + lease_ms, id)
    redis.call('PEXPIRE', state.leases, state.ttl > 0 and state.ttl or 365 * 86400000)
  elseif redis.call('ZREM', state.leases, id) > 0 then
    redis.call('HDEL', state.key, field)
  end
end

local states, fits = {}, true
for n, account in ipairs(accounts) do
  local scope, filter, ttl, epoch, spent, turns, granted, revoked, leases, ask, definition =
    unpack(account)
  local budget_key, key, leases_key, scopes_key = unpack(KEYS, 4 * n - 3, 4 * n)
  local newest = tonumber(redis.call('HGET', budget_key, 'epoch')) or 0
  if epoch > newest then
    newest = epoch
    redis.call('HSET', budget_key, 'epoch', string.format('%.0f', epoch))
  end
  if definition ~= '' then
    redis.call('HSET', budget_key, own_field, string.format('%.0f ', now) .. definition)
  end

  local stored = redis.call('HMGET', key, 'epoch', 'totals', 'leased', own_field, 'revoked')
  if (tonumber(stored[1]) or -1) < newest then
    redis.call('DEL', key, leases_key)
    redis.call('HSET', key, 'epoch', string.format('%.0f', newest))
    stored = {}
  end
  local state = {key = key, leases = leases_key, ttl = ttl, epoch = newest, ask = ask}
  state.spent, state.turns, state.granted = triple(stored[2])
  state.held, state.estimate, state.pending = triple(stored[3])

  -- Within an epoch the highest total wins, so a retry or a restart never counts twice.
  local had_spent, had_turns, had_granted = triple(stored[4])
  if epoch < newest then spent, turns, granted, revoked = 0, 0, 0, 0 end
  local offered = spent
  -- Unless the budget now selects other sessions, and its totals are others too.
  if epoch < newest or filter == string.match(stored[4] or '', '%d+ %d+ %d+ (%x+)') then
    spent, turns = math.max(spent, had_spent), math.max(turns, had_turns)
  end
  state.unowned = spent - offered
  granted = math.max(granted, had_granted)
  state.others = {state.spent - had_spent, state.turns - had_turns, state.granted - had_granted}
  state.spent, state.turns = state.others[1] + spent, state.others[2] + turns
  state.granted = state.others[3] + granted
  state.revoked = math.max(revoked, tonumber(stored[5]) or 0)
  if state.revoked > (tonumber(stored[5]) or 0) then
    redis.call('HSET', key, 'revoked', string.format('%.0f', state.revoked))
  end
  state.own = string.format('%.0f %.0f %.0f ', spent, turns, granted) .. filter .. ' ' .. member
  if not stored[4] then
    redis.call('SADD', scopes_key, scope)
    if ttl > 0 then
      redis.call('PEXPIRE', key, ttl)
      redis.call('PEXPIRE', scopes_key, ttl)
    end
  end

  for _, id in ipairs(redis.call('ZRANGEBYSCORE', leases_key, '-inf', now)) do
    set_lease(state, id, 0, 0, 0)
  end
  local own_held, own_estimate = 0, 0
  for _, lease in ipairs(leases) do
    set_lease(state, lease[1], lease[2], lease[3], 0)
    own_held, own_estimate = own_held + lease[2], own_estimate + lease[3]
  end
  if ask_id ~= '' then
    set_lease(state, ask_id, 0, 0, 0)  -- a retry must not be refused for its own first try
    local hard, turn_limit, is_strict = ask[2], ask[3], ask[4]
    local committed = state.spent + state.estimate + (is_strict and state.held or 0)
    local raised = math.max(0, state.granted - state.revoked)
    if hard >= 0 and committed >= hard + raised then fits = false end
    if turn_limit >= 0 and state.turns + state.pending >= turn_limit then fits = false end
  end
  state.leased = {state.held - own_held, state.estimate - own_estimate, state.pending}
  states[n] = state
end

local reply = {fits and '1' or '0'}
for n, state in ipairs(states) do
  -- The lease also stands for the turn, until its installation publishes it.
  if fits and ask_id ~= '' then set_lease(state, ask_id, state.ask[1], 0, 1) end
  redis.call('HSET', state.key, own_field, state.own,
    'totals', string.format('%.0f %.0f %.0f', state.spent, state.turns, state.granted),
    'leased', string.format('%.0f %.0f %.0f', state.held, state.estimate, state.pending))
  -- A refusal must add up, also where the member knows of less than it has published.
  local unexplained = fits and 0 or state.unowned
  reply[n + 1] = string.format('%.0f %.0f %.0f %.0f %.0f %.0f %.0f %.0f', state.epoch,
    state.others[1], state.others[2], state.others[3], state.revoked, state.leased[1],
    state.leased[2] + unexplained, state.leased[3])
end
return table.concat(reply, ' ')
