-- A bank: accounts, transfers between them, and one counter that every request fights over.
--
-- There is no locking or retrying here. Each handler runs as if it were alone, and its reply is sent once its
-- changes are on disk.
local gem = require "gempool"

local MOST_AT_ONCE = 10000

local root = gem.root
local Account = gem.class "Account"
local Counter = gem.class "Counter"

gem.migration("create the bank", function()
  root.counter = Counter { value = 0 }
  root.accounts = gem.dict()
  root.deposited = 0
end)

local function find_account(id)
  return root.accounts[id] or gem.refuse(404, "there is no account " .. id)
end

gem.route("POST", "/accounts", function(request)
  local count, balance = request:int "count", request:int "balance"
  local accounts = root.accounts

  if count < 1 or count > MOST_AT_ONCE then gem.refuse(422, "count must be from 1 to " .. MOST_AT_ONCE) end
  if balance < 0 then gem.refuse(422, "balance cannot be negative") end

  -- While all the money fits in 64 bits, no transfer or total can overflow.
  if balance > (math.maxinteger - root.deposited) // count then
    gem.refuse(422, "the bank cannot hold that much money")
  end
  root.deposited = root.deposited + count * balance

  local last = #accounts + count
  for id = last - count + 1, last do
    local account = Account { id = id }
    accounts[id] = account
    account.balance = balance -- the table is the persistent object now
  end
  return { accounts = last }
end)

gem.route("GET", "/accounts/:id", function(request)
  return find_account(request:int "id")
end)

gem.route("POST", "/transfer", function(request)
  local from_id, to_id, amount = request:int "from", request:int "to", request:int "amount"
  local from, to = find_account(from_id), find_account(to_id)
  local available = from.balance

  if amount <= 0 then gem.refuse(422, "amount must be more than 0") end
  if from == to then gem.refuse(422, "from and to are the same account") end
  if amount > available then gem.refuse(422, "that would overdraw account " .. from_id) end
  from.balance = available - amount
  to.balance = to.balance + amount
  return { from = from, to = to }
end)

gem.route("GET", "/total", function()
  local count, sum = 0, 0
  for _, account in pairs(root.accounts) do
    count, sum = count + 1, sum + account.balance
  end
  return { accounts = count, total = sum }
end)

gem.route("GET", "/counter", function()
  return root.counter
end)

gem.route("POST", "/counter", function()
  local counter = root.counter
  counter.value = counter.value + 1
  return counter
end)

gem.route("GET", "/", function()
  return {
    ["POST /accounts"] = "count, balance: opens that many more accounts",
    ["GET /accounts/ID"] = "shows one account",
    ["POST /transfer"] = "from, to, amount: moves money",
    ["GET /total"] = "sums every account",
    ["POST /counter"] = "adds one to the counter",
    ["GET /counter"] = "shows the counter",
  }
end)
