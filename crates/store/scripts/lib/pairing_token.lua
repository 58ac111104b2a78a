-- Stores the pairing token that a Mac offers. One that was spent stays spent.

local base, current = require('base'), require('current')
local now = base.now
local M = {}

local TOKEN_LIFE = 300 * base.SECOND
local MAX_SPENT_TOKENS = 32

function M.is_new(room, offer)
  return offer ~= nil and (not room.token or room.token.digest ~= offer.digest)
end

-- Every notice carries the list of spent tokens, so it holds 64 bits of each.
local function prefix_of(token)
  return string.sub(token.digest, 1, 16)
end

function M.store(room, offer)
  local spent, used = {}, nil
  if room.token and room.token.used then spent[1] = prefix_of(room.token) end
  for _, prefix in ipairs(room.spent_tokens or {}) do
    if prefix == prefix_of(offer) then
      used = true
    elseif #spent < MAX_SPENT_TOKENS then
      spent[#spent + 1] = prefix
    end
  end
  room.spent_tokens = spent[1] and spent
  room.token = { digest = offer.digest, expires = offer.expires or now + TOKEN_LIFE, used = used, at = current.version }
end

return M
