#!lua
-- Trades a refresh token for a new pair in the same token family. Older keys stay valid: a socket may be open with one.

local base, accounts, families = require('base'), require('accounts'), require('families')
local args, now = base.args, base.now

-- The old token works this much longer, for a client that lost the reply or raced with itself.
local GRACE = 5 * base.MINUTE

local issued = accounts.credential(args.key)
-- A resend of a call that has run.
if issued then return families.accept(issued.line) end

local status = accounts.status_of(accounts.credential(args.old), 'refresh')
if status ~= 'valid' then return families.decline(status) end
if not families.make_space(2) then return families.decline_as_full() end

-- The loaded copy, which has its latest parent, and which a full token family must not evict as unused.
local old = families.credentials()[args.old]
old.used, old.expires = now, math.min(old.expires, now + GRACE)
accounts.store_credential(args.old, old)
families.add_pair(old.line, old)
return families.accept(old.line)
