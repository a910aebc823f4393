-- The bank in Tarantool. Usage: tarantool-bank.lua FOLDER PORT ACCOUNTS BALANCE
local serve = dofile(arg[0]:match ".*/" .. "serve.lua")
local folder, port, count, balance = arg[1], tonumber(arg[2]), tonumber(arg[3]), tonumber(arg[4])

box.cfg { work_dir = folder, wal_mode = "fsync", log = "tarantool.log" }

local accounts, counter = box.schema.space.create("accounts"), box.schema.space.create("counter")
accounts:create_index("id", { type = "hash" })
counter:create_index("id", { type = "hash" })
box.atomic(function()
  for id = 1, count do accounts:insert { id, balance } end
  counter:insert { 1, 0 }
end)

local routes = {}

routes["POST /transfer"] = function(form)
  local from_id, to_id = tonumber(form:match "from=(%d+)"), tonumber(form:match "to=(%d+)")
  local amount = tonumber(form:match "amount=(%d+)")
  local from, to = accounts:get(from_id), accounts:get(to_id)
  if from == nil or to == nil or from_id == to_id or amount <= 0 or amount > from[2] then return end

  local remaining, reached = from[2] - amount, to[2] + amount
  box.begin()
  accounts:replace { from_id, remaining }
  accounts:replace { to_id, reached }
  box.commit()
  return ('{"from":{"id":%d,"balance":%d},"to":{"id":%d,"balance":%d}}'):format(from_id, remaining, to_id, reached)
end

routes["POST /counter"] = function()
  local value = counter:get(1)[2] + 1
  counter:replace { 1, value }
  return ('{"value":%d}'):format(value)
end

routes["GET /counter"] = function()
  return ('{"value":%d}'):format(counter:get(1)[2])
end

routes["GET /total"] = function()
  local total = 0
  for _, account in accounts:pairs() do total = total + account[2] end
  return ('{"accounts":%d,"total":%.0f}'):format(accounts:len(), total)
end

local function answer(route, form)
  local id = route:match "^GET /accounts/(%d+)$"
  if id == nil then return routes[route] and routes[route](form) end

  local account = accounts:get(tonumber(id))
  return account and ('{"id":%d,"balance":%d}'):format(account[1], account[2])
end

serve(port, answer)
