
-- One atomic step over the request's accounts: renew leases, and perhaps admit a prompt. See wire.py.
local receipt_key = team .. '::receipt:' .. request.receipt
local serial, takes_delivery, relied_serial = tonumber(call('GET', receipt_key)) or 0, false, 0
if delivery then takes_delivery, relied_serial = open_delivery() end
if takes_delivery then serial = max(serial, delivery.serial) end
if beat then note_contact() end

local ask, accounts, lines, fits = request.ask, {}, {}, true
for number, update in ipairs(request.updates) do
  local account = open(update)
  if account.knows_reset then account.revoked = max(account.revoked, update.revoked or 0) end
  if takes_delivery then take_parts(account) end
  if update.order == 'reset' then call('UNLINK', account.scopes_key .. '::owners') end
  if update.order == 'revoke' then account.revoked = account.totals[3] end
  if beat then announce_limit(account) end

  -- What this process has yet to deliver is a lease meanwhile, so that the others count it too.
  local pending = NOTHING
  for _, each in ipairs(account.knows_reset and update.pending or NONE) do
    if each[1] > serial then pending = plus(pending, each[2], 1) end
  end
  local own = {0, pending[1], pending[2]}
  if account.has_pending or not is_zero(own) then set_lease(account, request.writer, own) end
  for _, lease in ipairs(update.leases or NONE) do
    local figures = {lease[2], lease[3], 0}
    set_lease(account, lease[1], figures)
    own = plus(own, figures, 1)
  end
  -- A retry must not be refused for its own first try.
  if ask and account.has_asked then set_lease(account, ask.name, NOTHING) end

  local totals, leased = account.totals, account.leased
  local used = {totals[1] + leased[2], totals[2] + leased[3], totals[3] + pending[3]}
  local reopens, lapses = 0, 0
  if update.rolling_ms then reopens, lapses = times_in_window(account, used) end
  if ask and ask.counts_holds then used[1] = used[1] + leased[1] end
  if ask and is_closed(account, used, account.revoked) then fits = false end
  accounts[number] = account
  lines[number] = format('\n%d %d %d %s %d %s %d %d', account.reset, account.member_reset,
    account.made, spell(totals), account.revoked, spell(plus(leased, own, -1)), reopens, lapses)
end

for _, account in ipairs(accounts) do
  -- The new lease also stands for the turn, until its process has delivered that.
  if ask and fits then set_lease(account, ask.name, {account.update.hold, 0, 1}) end
  call('HSET', account.key, 'totals', spell(account.totals), 'leased', spell(account.leased),
    'revoked', whole(account.revoked))
end
-- The receipt is written last, so that a step that fails halfway has none.
if takes_delivery and delivery.serial > 0 then call('SET', receipt_key, whole(serial), 'PX', RECEIPT_MS) end
if beat then append_events(lines) end
local policy_ms = call('HGET', team .. '::policy', 'at_ms') or 0
return format('%d %d %d %d %d %s', now, fits and 1 or 0, takes_delivery and 1 or 0, serial,
  relied_serial, policy_ms) .. table.concat(lines)
