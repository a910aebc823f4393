-- The bank's tests. Run them with: gempool test bank_test.lua
local test = require "gempool.test"

local function open_bank()
  local bank = test.start "bank.lua"
  test.equal(bank:post("/accounts", { count = 3, balance = 100 }).json, { accounts = 3 })
  return bank
end

test.case("a transfer moves money once, however often it is run", function()
  local bank = open_bank()
  bank:force_reruns(3)
  local reply = bank:post("/transfer", { from = 1, to = 2, amount = 30 })
  test.equal(reply.json, { from = { id = 1, balance = 70 }, to = { id = 2, balance = 130 } })
  test.equal(bank:get("/total").json, { accounts = 3, total = 300 })
  test.equal(bank:look().accounts[2].balance, 130)
end)

test.case("an overdraft is refused, and changes nothing", function()
  local bank = open_bank()
  local reply = bank:send("POST", "/transfer", { json = { from = 1, to = 2, amount = 101 } })
  test.equal(reply.status, 422)
  test.contains(reply.json.error, "overdraw")
  test.equal(bank:get("/accounts/1").json, { id = 1, balance = 100 })
end)

test.case("the counter survives a restart", function()
  local bank = open_bank()
  bank:post "/counter"
  bank:restart()
  test.equal(bank:post("/counter").json, { value = 2 })
end)
