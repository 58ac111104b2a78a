-- Spends a sign-in code on a new token family.

-- A resend of a call that has run.
if credential(args.key) then return accept(args.line) end

local code = credential(args.code)
local status = status_of(code, 'code')
if status ~= 'valid' then return decline(status) end
if not make_space(2) then return decline_as_full() end

code.expires = now
store_credential(args.code, code)
add_pair(args.line, { parent = code.line, root = code.root })
return accept(args.line)
