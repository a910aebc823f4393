-- Handlers that make other things of a password, and then log them or fail. passwords.c drives them.
local gem = require "gempool"

local function forms_of(typed)
  local function each_byte(format) return (typed:gsub(".", function(c) return format:format(c:byte()) end)) end
  return { typed:upper(), typed:reverse(), typed:sub(2, 6), each_byte "%02x", each_byte "%d,", each_byte "%c ",
    gem.base64(typed), gem.base64("a" .. typed), gem.base64("ab" .. typed),
    (typed:gsub(".", function(letter) return string.char(letter:byte() + 1) end)) }
end

local function typed_in(request)
  if request.params.from == "header" then return "kwyjibo-xq-9157" end
  if request.params.from == "body" then return request.body:match '"password": *"(.-)"' end
  return request.params.password or request.params.token
end

gem.route("GET", "/forms", function(request) return table.concat(forms_of(request.params.of), "\n") end)

gem.route("POST", "/login", function(request)
  local a, b, c, d, e, f, g, h, i, j = table.unpack(forms_of(typed_in(request)))
  local tries, state, user = 3, { step = "checking", [a] = true }, request.params.user
  local bytes = { b:byte(1, -1) }
  if request.params.token == nil then
    for _, form in ipairs { a, b, c, d, e, f, g, h, i, j } do
      gem.log("info", "tried " .. form .. " for " .. user, { form = form, [form] = bytes })
    end
    error("cannot check " .. a .. " or " .. g .. " after " .. tries .. " tries")
  end
  return state.missing.field
end)

gem.route("POST", "/change", function(request)
  local body = request.body
  if request.params.from == "body" then error("cannot read " .. body) end
  local old, new = request:string "current", request:string "new"
  gem.verify_password(nil, old)
  if request.params.from == "action" then
    return request:after_commit(function() gem.hash_password(new); error("cannot change to " .. new) end)
  end
  gem.hash_password(new)
  error("cannot change " .. old:upper() .. " to " .. new)
end)


local Members = gem.collection("members", { fields = { name = "string", watchword = "password" } })

gem.route("POST", "/join", function(request)
  local made = gem.try(Members.create, Members, request, { "name", "watchword" })
  error("made " .. tostring(made))
end)
