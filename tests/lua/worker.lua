-- The application of tasks.lua.
local gem = require "gempool"

local function note(text)
  local file <close> = assert(io.open(gem.transact(function() return gem.root.notes end), "a"))
  file:write(text, "\n")
end

local results = {
  table = function(order)
    local receipt = { number = 7, lines = { "tea", "\255" }, order = order }
    receipt.itself = receipt
    return receipt
  end,
  none = function() end,
  no = function() return false end,
  code = function() return { number = function() return 7 end } end,
}

gem.task("charge", function(receipt)
  assert(gem.task_info().attempts > 1 or gem.root.mended, "a bug after the charge")
  if type(receipt) ~= "table" then return tostring(receipt) end
  return type(receipt.number) == "function" and receipt.number() or receipt
end, {
  forked = function(order)
    note "charged"
    return results[gem.transact(function() return order.result end)](order)
  end,
})

gem.task("describe", function(result)
  local file <close> = assert(io.open(gem.root.notes, "a"))
  file:write(gem.json.encode(result.reply), "\n", tostring((pcall(function() result.reply.more = 1 end))), "\n")
  assert(result.order == gem.root.order and result.a.shared == result.reply.list)
  assert(gem.task_info().attempts > 1, "once more")
end, {
  forked = function(order)
    local reply = gem.json.decode '{"access_token":"abc","list":[1,null,[]]}'
    return { a = { shared = reply.list }, order = order, reply = reply }
  end,
})

gem.task("stamp", function(letter) letter.sent, letter.to.name = true, nil end)

gem.task("outlive", nil, {
  attempts = 1,
  forked = function(stone)
    local runs, entry = 0, { text = "tea" }
    note "charged"
    return gem.transact(function()
      runs = runs + 1
      gem.root.entry = entry
      if runs == 1 then
        os.execute(("kill -9 %d; while kill -0 %d; do sleep 0.01; done 2>/dev/null"):format(stone, stone))
      end
      return runs
    end)
  end,
})

gem.task("idle", function() end)

gem.route("GET", "/idle", function() return gem.list_tasks "idle" end)
