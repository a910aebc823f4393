-- Handlers that run at the same time in one gem. interleaving.c drives them, and writes the modules that they load.
local gem = require "gempool"
local memo, stops = require "memo", require "stops"

local has_libraries = gem.setting "libraries" ~= "no"
local lpeg, vendored = has_libraries and require "lpeg", has_libraries and require "vendored"

local root, cache = gem.root, gem.cache

gem.migration("create", function()
  root.rows, root.lockable, root.total, root.pages = gem.dict(), {}, gem.counter(0), gem.dict()
  for i = 1, 200 do root.pages[i] = { number = i, text = ("x"):rep(500) } end
end)

cache.pings, cache.turns, cache.increments, cache.waiting = 0, 0, 0, 0

gem.route("GET", "/ping", function()
  cache.pings = cache.pings + 1
  return "pong"
end)

-- Each way to take long goes on until may_go() is true.
local function recurse(may_go, depth)
  return may_go() or (depth > 0 and (recurse(may_go, depth - 1) or recurse(may_go, depth - 1)))
end

local function descend(may_go, depth)
  if depth > 0 then return descend(may_go, depth - 1) + 1 end
  repeat until may_go()
  return 0
end

local ways = {
  loop = function(may_go) repeat until may_go() end,
  coroutine = function(may_go)
    coroutine.wrap(function() pcall(coroutine.wrap(function() repeat until may_go() end)) end)()
  end,
  generator = function(may_go)
    for _ in coroutine.wrap(function() repeat coroutine.yield(true) until may_go() end) do end
  end,
  recursion = function(may_go) recurse(may_go, 60) end,
  depth = function(may_go) descend(may_go, 100) end,
  sort = function(may_go) table.sort({ 2, 1 }, function(a, b) repeat until may_go(); return a < b end) end,
  gsub = function(may_go) ("x"):gsub(".", function() repeat until may_go() end) end,
  close = function(may_go)
    local _ <close> = setmetatable({}, { __close = function() repeat until may_go() end })
  end,
  nested = function(may_go) gem.nested(function() repeat until may_go() end) end,
  objects = function(may_go) repeat local _ = root.rows[1] until may_go() end,
}

gem.route("GET", "/long/:way", function(request)
  ways[request.params.way](stops.reach(request.params.way))
  return "done"
end)

gem.route("GET", "/pause", function()
  stops.note "pause"
  gem.pause(3600000)
end, { timeout_ms = 3000 })

gem.route("GET", "/endless", function()
  stops.note "endless"
  while true do pcall(ways.loop, function() return false end) end
end, { timeout_ms = 200 })

gem.middleware("/own", function(request, next)
  request.mark = request.params.word
  next()
end)

-- Has everything that a request can have before it stops, and tells what it has afterwards.
gem.route("POST", "/own/:word", function(request)
  local word = request.params.word
  local _, failure = pcall(gem.raise, "Own", word)
  local undone = { word = word }
  request:set_header("X-Word", word)
  request:after_commit(function(later) stops.note("acted", later.mark .. " " .. tostring(later == request)) end)
  vendored.by_request[request] = word
  root.rows[word] = { word = word }

  local row = root.rows[word]
  pcall(gem.nested, function()
    row.undone = undone
    stops.spin(word)
    error "undo it"
  end)

  local words = {}
  for key in pairs(root.rows) do words[#words + 1] = key end
  return table.concat({ request.mark, request.params.word, select(2, gem.try(error, failure)).class, undone.word,
    tostring(gem.id(undone)), tostring(row == root.rows[word]), vendored.by_request[request], table.concat(words, "+"),
    tostring(select(2, coroutine.running())) }, " ")
end)

gem.route("POST", "/act/:word", function(request)
  request.mark = request.params.word
  request:after_commit(function()
    stops.spin(request.mark)
    stops.note("acted", request.mark)
  end)
  return "sent"
end)

gem.handle("Slowly", function(exception)
  stops.spin(exception.message)
  return "pass"
end)

local function fail_as_tea(class) gem.raise(class, "tea") end
local function fail_as_coffee(class) gem.raise(class, "coffee") end

gem.route("GET", "/fail/:drink/:class", function(request)
  if request.params.drink == "tea" then fail_as_tea(request.params.class) end
  fail_as_coffee(request.params.class)
end)

-- Each goes through C at every level.
local recursions = {}
function recursions.gsub() return (("x"):gsub(".", recursions.gsub)) end
function recursions.nested() gem.nested(recursions.nested) end
function recursions.coroutine() coroutine.wrap(recursions.coroutine)() end

gem.route("GET", "/overflow/:way", function(request) recursions[request.params.way]() end)

-- Reads what other requests change, without being run again for it.
local function peek(key)
  return gem.exclusive(function() return cache[key] end)
end

-- Takes many turns' worth of processor time after the test has sent a ping. Says whether that was let in.
local function is_interrupted(name)
  local pings = cache.pings
  stops.spin(name)
  for _ = 1, 3 do
    local start = os.clock()
    repeat local _ = root.rows[1] until os.clock() > start + 0.02
  end
  return peek "pings" ~= pings and "interrupted" or "alone"
end

cache.is_interrupted = is_interrupted

local keepers = {
  vendored = function(f) return vendored.call(f) end,
  vendored_coroutine = function(f) return vendored.call(coroutine.wrap(f)) end,
  c_module = function(f) return lpeg.match(lpeg.Cmt(0, function() return true, f() end), "") end,
  exclusive = function(f) return gem.exclusive(f) end,
  require = function() return require("slow").outcome end,
  none = function(f) return (f()) end,
  after_error = function(f) pcall(gem.exclusive, error); pcall(require, "missing"); return (f()) end,
}

gem.route("GET", "/keep/:way", function(request)
  return keepers[request.params.way](function() return is_interrupted(request.params.way) end)
end)

gem.route("POST", "/fill/:first/:last", function(request)
  cache.items = cache.items or {}
  for i = request:int "first", request:int "last" do cache.items["item " .. i] = i end
  return "filled"
end)

gem.route("POST", "/drop/:first/:last", function(request)
  for i = request:int "first", request:int "last" do cache.items["item " .. i] = nil end
  collectgarbage()
  return "dropped"
end)

-- Stops at one of the items 1 to 100, half way through. Gives how often it saw those, the items 101 to 200 after the
-- stop, and how many items a loop that began after the stop saw.
gem.route("POST", "/walk/:iterator/:removes", function(request)
  local seen, distinct, repeated, dropped, fresh, stopped = {}, 0, 0, 0, 0, false
  local step, items = pairs(cache.items)
  for key, i in request.params.iterator == "next" and next or step, items do
    if request:bool "removes" and i <= 100 then items[key] = nil end
    if seen[key] then repeated = repeated + 1 elseif i <= 100 then distinct = distinct + 1 end
    seen[key] = true
    if stopped and i > 100 and i <= 200 then dropped = dropped + 1 end
    if distinct == 50 and not stopped then
      stopped = true
      stops.spin "walk"
      for _, j in pairs(items) do fresh = fresh + (j > 200 and 1 or 0) end
    end
  end
  return { distinct = distinct, repeated = repeated, dropped = dropped, fresh = fresh }
end)

-- Goes on until other requests have come between its increments that many times.
gem.route("POST", "/increment/:turns", function(request)
  local own, turns = 0, request:int "turns"
  local function increment()
    cache.increments = cache.increments + 1
    own = own + 1
    if cache.last ~= tostring(request) then turns, cache.last = turns - 1, tostring(request) end
    cache.enough = cache.enough or turns == 0
    return cache.enough
  end
  repeat until gem.exclusive(increment)
  return { own = own }
end)

gem.route("GET", "/increments", function() return { total = cache.increments } end)

local function megabytes(count)
  local list = {}
  for i = 1, count * 1000 do list[i] = ("x"):rep(990) .. i end
  return list
end

gem.route("GET", "/hold/:megabytes/:stop", function(request)
  local held = megabytes(request:int "megabytes")
  stops.spin(request.params.stop)
  for _ = 1, 20 do megabytes(0.25) end
  return tostring(#held)
end)

gem.route("GET", "/crowd/:megabytes", function(request)
  local held = megabytes(request:int "megabytes")
  return is_interrupted "crowd" .. " with " .. #held
end)

-- What it drops before the stop is freed in some other request.
gem.route("GET", "/drop_and_hold/:megabytes", function(request)
  collectgarbage "stop"
  megabytes(request:int "megabytes")
  stops.note "dropped"
  repeat until peek "has_collected"
  collectgarbage "restart"
  return tostring(#megabytes(request:int "megabytes"))
end)

gem.route("GET", "/take/:megabytes", function(request)
  collectgarbage()
  cache.has_collected = true
  return tostring(select(2, pcall(function() return #megabytes(request:int "megabytes") end)))
end)

gem.route("POST", "/cache/:megabytes", function(request)
  cache[#cache + 1] = megabytes(request:int "megabytes")
  return "kept"
end)

-- Spins until another request has had a turn, or for as long as that would take if there were one.
local function give_way()
  local turns = gem.exclusive(function() cache.turns = cache.turns + 1; return cache.turns end)
  local start = os.clock()
  repeat
    for _ = 1, 10000 do turns = turns + 0 end
  until peek "turns" ~= turns or os.clock() > start + 0.02
  return peek "turns" ~= turns and 1 or 0
end

local function draw(seed, count)
  math.randomseed(seed)
  for _ = 2, count do math.random(1 << 40) end
  return math.random(1 << 40)
end

-- Each step changes something, lets others run in the middle, and then says whether all is as it left it.
local steps = {
  function(word, pause)
    local sum = 0
    memo.set(word)
    pause()
    for _, page in pairs(root.pages) do sum = sum + page.number end
    return sum == 200 * 201 / 2 and memo.get() == word
  end,
  function(word, pause) memo.set(word); pause(); return memo.get() == word end,
  function(word, pause) memo.add(word); pause(); return memo.first() == word end,
  function(word, pause) package.loaded.own = word; pause(); return require "own" == word end,
  function(word, pause) getmetatable("").own = word; pause(); return getmetatable("").own == word end,
  function(word, pause, request) request.own = word; pause(); return request.own == request.params.seed end,
  function(word, pause)
    local second = draw(tonumber(word), 2)
    draw(tonumber(word), 1)
    pause()
    return math.random(1 << 40) == second
  end,
  function(word, pause)
    local plain = { word }
    pcall(gem.nested, function() root.rows[word] = plain; pause(); error "undo it" end)
    return gem.id(plain) == nil and plain[1] == word and root.rows[word] == nil
  end,
  function(word, pause)
    local _, failure = pcall(gem.raise, "Class" .. word, word)
    pause()
    return select(2, gem.try(error, failure)).class == "Class" .. word
  end,
  function(word, pause)
    local words = coroutine.wrap(function() coroutine.yield(word); pause(); coroutine.yield(word) end)
    return words() .. words() == word .. word
  end,
  function(word, pause)
    local counts = {}
    for i = 1, 8 do cache.shared[word .. " " .. i] = word end
    for key, value in pairs(cache.shared) do
      if value == word then
        counts[#counts + 1], cache.shared[key] = key, nil
        if #counts == 4 then pause() end
      end
    end
    return #counts == 8
  end,
  function(word, pause)
    setmetatable({}, { __gc = function() memo.set "finalized" end })
    memo.set(word)
    pause()
    collectgarbage()
    return memo.get() == word
  end,
}

cache.shared = {}

gem.route("POST", "/stress/:seed", function(request)
  local word, switches = request.params.seed, 0
  assert(memo.get() == nil and package.loaded.own == nil and getmetatable("").own == nil and request.own == nil)
  local function pause() switches = switches + give_way() end
  for i = 1, 3 do
    local step = draw(request:int "seed", i) % #steps + 1
    assert(steps[step](word, pause, request), "step " .. step .. " found a stranger's change")
  end
  root.rows["done " .. word] = { word }
  root.total:add(1)
  return { seed = tonumber(root.rows["done " .. word][1]), switches = switches }
end)

gem.route("GET", "/total", function() return { total = root.total:value(), rows = #root.rows } end)

gem.route("POST", "/lock", function()
  assert(gem.lock(root.lockable, "write"))
  stops.spin "locked"
  return "done"
end)

gem.route("POST", "/wait/:word", function(request)
  memo.set(request.params.word)
  cache.waiting = cache.waiting + 1
  assert(gem.lock(root.lockable, "read", 30000))
  return memo.get()
end)

gem.route("GET", "/waiting", function()
  collectgarbage()
  return { waiting = cache.waiting, kilobytes = math.floor(collectgarbage "count") }
end)
