-- Tries to leave things for other requests, and uses libraries. state.c puts the modules beside it.
local gem = require "gempool"
local re, List, memo, stops = require "re", require "pl.List", require "memo", require "stops"
local pretty, tablex = require "pl.pretty", require "pl.tablex"
local template, utils = require "pl.template", require "pl.utils"
local class, lexer, sip, xml = require "pl.class", require "pl.lexer", require "pl.sip", require "pl.xml"

local function remember(word)
  while true do word = coroutine.yield(word) or word end
end

local wrapped, created = coroutine.wrap(remember), coroutine.create(remember)
local Class = { __tostring = function() return "an instance" end, __label = "none" }
local instance = setmetatable({}, Class)
local SIZES = List { 1, 2 }
local twice = utils.memoize(function(n) return 2 * n end)
local is_odd = utils.memoize(function(n) return n % 2 == 1 end)

local function in_field(find, name)
  return { function(word) rawset(find(), name or "left", word) end, function() return find()[name or "left"] end }
end

local function in_metatable(value)
  return in_field(function() return getmetatable(value) end)
end

local function seed_of(word) return #word end

local function word_by_seed()
  local drawn = math.random(1 << 60)
  for _, word in ipairs { "left behind", "another" } do
    math.randomseed(seed_of(word))
    if math.random(1 << 60) == drawn then return word end
  end
  return nil
end

-- For each place, how to leave a word there and how to look for it.
local places = {
  wrapped = { wrapped, wrapped },
  created = {
    function(word) coroutine.resume(created, word) end,
    function() return select(2, coroutine.resume(created)) end,
  },
  late_coroutine = { function(word) require "late" (word) end, function() return require "late" () end },
  loaded = in_field(function() return package.loaded end),
  replaced = { function(word) package.loaded.memo = word end, function() return require "memo" end },
  package = in_field(function() return package end),
  path = in_field(function() return package end, "path"),
  searchers = in_field(function() return package.searchers end),
  preload = {
    function(word)
      package.preload.made = function() return word end
      assert(require "made" == word)
    end,
    function() return require "made" end,
  },
  half_loaded = {
    function(word) pcall(require, "fails"); require("inner").left = word end,
    function() return require("inner").left end,
  },
  metamethod = {
    function(word) Class.__tostring = function() return word end end,
    function() return tostring(instance) end,
  },
  metafield = { function(word) Class.__label = word end, function() return Class.__label end },
  string = in_metatable "",
  string_index = { function(word) getmetatable("").__index = { left = word } end, function() return ("").left end },
  file = in_metatable(io.stdout),
  file_methods = in_field(function() return getmetatable(io.stdout).__index end),
  array = in_metatable(gem.array()),
  dict = in_metatable(gem.dict()),
  request = {
    function(word, request) getmetatable(request).left = word end,
    function(_, request) return getmetatable(request).left end,
  },
  module_local = { memo.set, memo.get },
  module_table = { memo.add, memo.first },
  seed = { function(word) math.randomseed(seed_of(word)) end, word_by_seed },
  output = {
    function(word) io.output(io.tmpfile()):write(word) end,
    function() return io.output() ~= io.stdout and io.output():seek "set" and io.output():read "a" end,
  },
  finalizer = {
    function(word) setmetatable({}, { __gc = function() memo.set(word); package.loaded.left = word end }) end,
    function() collectgarbage(); return memo.get() or package.loaded.left end,
  },
  given_to_library = { function(word) SIZES:append(word) end, function() return SIZES[3] end },
}

gem.route("GET", "/places", function() return List(tablex.keys(places)):sort():join " " end)

gem.route("POST", "/leave/:place", function(request)
  places[request.params.place][1](request:string("word", "left behind"), request)
  return "done"
end)

-- What it finds goes in a file, since some changes fail the request as it ends.
gem.route("POST", "/leave_and_stop/:place", function(request)
  local place = request.params.place
  pcall(places[place][1], "left behind", request)
  stops.spin(place)
  stops.note(place .. ".found", tostring(select(2, pcall(places[place][2], nil, request))))
end)

gem.route("GET", "/finalizers", function()
  local order = {}
  local Noted = { __gc = function(self) order[#order + 1] = self[1] end }
  gem.cache.noted = setmetatable({ "cached" }, Noted)
  gem.cache.noted = nil
  for _, name in ipairs { "first", "second" } do setmetatable(setmetatable({ name }, Noted), Noted) end
  collectgarbage()
  collectgarbage()
  table.sort(order)
  return table.concat(order, " ")
end)

gem.route("GET", "/find/:place", function(request)
  return tostring(select(2, pcall(places[request.params.place][2], nil, request)))
end)

gem.route("GET", "/coroutine", function()
  local next_word = coroutine.wrap(remember)
  return next_word "one" .. next_word()
end)

gem.route("GET", "/count", function() return tostring(memo.count()) end)

gem.route("POST", "/memo/:way", function(request) memo[request.params.way]("key", "word") end)

gem.route("GET", "/memoized", function() return twice(1) .. " " .. tostring(is_odd(1)) end)

gem.route("GET", "/reload", function()
  package.loaded.page = nil
  assert(require "page" () == 100000)
  collectgarbage()
  return { used = math.floor(collectgarbage "count") }
end)

gem.route("GET", "/libraries", function()
  local Animal = class()
  function Animal:_init(name) self.name = name end
  local Cat = class(Animal)
  function Cat:_init(name) self:super(name) end
  local tokens, found = List(), {}
  for kind in lexer.lua "local x = 1" do tokens:append(kind) end
  sip.match("$v=$d", "size=12", found)
  return table.concat({
    re.match("tea 42", "{[a-z]+}"), re.find("tea 42", "[0-9]+"), re.gsub("tea", "[ae]", "."), twice(21),
    List { 3, 1, 2 }:sort():map("|x| x * 2"):join "-", pretty.write({ a = 1 }, ""), Cat("Tom").name,
    template.substitute("$(n) cups", { n = 2 }), tokens:join "+", found[2], xml.parse("<a b='c'/>", false, true).attr.b,
    tostring(require "pl.Set" { "x" }), require("pl.stringx").title "green tea",
    require "pl.OrderedMap" { { k = "v" } }:keys()[1],
    require("pl.comprehension").new() "sum(x for x)" { 1, 2 },
  }, " ")
end)
