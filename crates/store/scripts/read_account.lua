#!lua flags=no-writes
-- Reads an account.

local accounts = require('accounts')
local account = accounts.account

return cmsgpack.pack(account)
