
-- One atomic step over the offered accounts: renew leases, and perhaps admit a prompt. See wire.py.
local ask, accounts, lines, fits = request.ask, {}, {}, true
for number, offer in ipairs(request.offers) do
  local account = open(offer)
  if account.knows_reset then account.revoked = max(account.revoked, offer.revoked or 0) end
  if before_account then before_account(account) end

  -- What this process has yet to deliver is a lease meanwhile, so that the others count it too.
  local pending = NOTHING
  for _, each in ipairs(account.knows_reset and offer.pending or NONE) do
    if each[1] > serial then pending = plus(pending, each[2], 1) end
  end
  local own = {0, pending[1], pending[2]}
  if account.has_pending or not is_zero(own) then set_lease(account, request.writer, own) end
  for _, lease in ipairs(offer.leases or NONE) do
    local figures = {lease[2], lease[3], 0}
    set_lease(account, lease[1], figures)
    own = plus(own, figures, 1)
  end
  -- A retry must not be refused for its own first try.
  if ask and account.has_asked then set_lease(account, ask.name, NOTHING) end

  local totals, leased = account.totals, account.leased
  local used = {totals[1] + leased[2], totals[2] + leased[3], totals[3] + pending[3]}
  local reopens, lapses = 0, 0
  if offer.rolling_ms then reopens, lapses = times_in_window(account, used) end
  if ask and ask.counts_holds then used[1] = used[1] + leased[1] end
  if ask and is_closed(account, used, account.revoked) then fits = false end
  accounts[number] = account
  lines[number] = format('\n%d %d %d %s %d %s %d %d', account.reset, account.member_reset,
    account.made, spell(totals), account.revoked, spell(plus(leased, own, -1)), reopens, lapses)
end

for _, account in ipairs(accounts) do
  -- The new lease also stands for the turn, until its process has delivered that.
  if ask and fits then set_lease(account, ask.name, {account.offer.hold, 0, 1}) end
  call('HSET', account.key, 'totals', spell(account.totals), 'leased', spell(account.leased),
    'revoked', whole(account.revoked))
end
if after_accounts then after_accounts(lines) end
local policy_ms = call('HGET', team .. '::policy', 'at_ms') or 0
return format('%d %d %d %d %d %s', now, fits and 1 or 0, takes_delivery and 1 or 0, serial,
  relied_serial, policy_ms) .. table.concat(lines)
