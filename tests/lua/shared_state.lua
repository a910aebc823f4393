-- Handlers that use a library's settings and gem.cache as if no other request ran meanwhile, for shared_state.c.
local gem = require "gempool"
local languages, stops = require "languages", require "stops"

local root, cache = gem.root, gem.cache

gem.migration("create", function() root.lockable = {} end)

local closure = languages.make_closure()

local function place_of(request)
  local name = request.params.place
  return name == "closure" and closure or languages.places[name]
end

-- Takes many turns' worth of processor time.
local function compute()
  local start = os.clock()
  repeat until os.clock() > start + 0.05
end

gem.route("GET", "/set/:place/:language", function(request)
  place_of(request).set(request.params.language)
  return "set"
end)

gem.route("GET", "/get/:place", function(request) return place_of(request).get() end)

gem.route("GET", "/speak/:place", function(request)
  local place = place_of(request)
  if place.get() ~= "en" then place.set "en" end
  stops.spin(request.params.place)
  return place.get()
end)

gem.route("GET", "/keep/:place", function(request)
  local before = place_of(request).get()
  stops.spin "keep"
  compute()
  return before .. " " .. place_of(request).get()
end)

gem.route("GET", "/borrow/:place", function(request)
  place_of(request).set "fr"
  stops.spin "borrow"
  compute()
  local language = place_of(request).get()
  place_of(request).set "en"
  return language
end)

gem.route("POST", "/act/:place", function(request)
  local place = place_of(request)
  request:after_commit(function()
    stops.spin "act"
    compute()
    stops.note("acted", place.get())
  end)
  return "sent"
end)

gem.route("POST", "/hold", function()
  assert(gem.lock(root.lockable, "write"))
  stops.spin "hold"
  return "held"
end)

gem.route("POST", "/lock/:place", function(request)
  place_of(request).set "fr"
  stops.note "lock"
  assert(gem.lock(root.lockable, "write", 30000))
  return place_of(request).get()
end)

gem.route("GET", "/remember/:word", function(request) return languages.remember(request.params.word) end)

cache.hits, cache.left, cache.right = 0, 0, 0
cache.totals = { field = 0, raw = 0, pairs = { n = 0 }, list = {}, size = 0, members = {} }

-- Each adds one to something, with a pause in the middle, and returns the sum.
local totals, updates = cache.totals, {}

function updates.field(pause)
  local old = totals.field
  pause()
  totals.field = old + 1
  return totals.field
end

function updates.raw(pause)
  local old = rawget(totals, "raw")
  pause()
  pcall(rawset, totals, "raw", old + 1)
  return old + 1
end

function updates.pairs(pause)
  for key, old in pairs(totals.pairs) do
    pause()
    totals.pairs[key] = old + 1
  end
  return totals.pairs.n
end

function updates.list(pause)
  totals.list[#totals.list + 1] = pause() or {}
  return #totals.list
end

-- If the first assignment outlasted an abandoned attempt, the next would skip the second.
function updates.members(pause, word)
  assert(totals.size < 10)
  pause()
  if not totals.members[word] then
    totals.members[word] = true
    totals.size = totals.size + 1
  end
  return totals.size
end

gem.route("POST", "/update/:way/:speed", function(request)
  local way, speed = request.params.way, request.params.speed
  return tostring(updates[way](function() if speed == "slow" then stops.spin(way) end end, speed))
end)

gem.route("GET", "/user/:name", function(request)
  cache.user = request.params.name
  if request.params.name == "ann" then stops.spin "ann" end
  return cache.user
end)

local function count_hit() cache.hits = cache.hits + 1 end

gem.route("GET", "/hit", function() count_hit(); return tostring(cache.hits) end)

gem.route("GET", "/report/:counts", function(request)
  local counts = request.params.counts
  if counts ~= "after" then count_hit() end
  stops.spin(counts)
  if counts == "after" then count_hit() elseif counts == "exclusive" then gem.exclusive(count_hit) end
  return "report"
end)

gem.route("POST", "/both", function()
  local may_go, start = stops.reach "both", nil
  repeat
    cache.left = cache.left + 1
    for i = 1, 1000 do local _ = i end
    cache.right = cache.right + 1
    start = start or (cache.left % 100 == 0 and may_go() and os.clock())
  until start and os.clock() > start + 0.05
  return "done"
end)

gem.route("GET", "/difference", function() return tostring(cache.left - cache.right) end)

cache.defaults = setmetatable({}, { __index = function(_, key) return coroutine.yield(key) end })
cache.heir = setmetatable({}, { __index = { word = "inherited" } })

gem.route("GET", "/defaults", function()
  local look_up = coroutine.wrap(function() return cache.defaults.asked end)
  return table.concat({ look_up(), look_up "answered", cache.heir.word }, " ")
end)
