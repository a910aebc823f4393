-- An application that uses every part of the binding, and misbehaves on request.
-- luacheck: globals leftover, ignore 241
local gem = require "gempool"
local money = require "lib.money"

local root = gem.root
local DEFAULTS = { colour = "red", sizes = { 1, 2 } }
local calls = 0
local Tool = gem.class "Tool"
function Tool:name() return "the " .. self.kind end
local hammer = Tool { kind = "hammer" }
gem.cache.squares = {}
local function fill_in(self, key)
  self[key] = { root }
  return self[key]
end
local memo = setmetatable({}, { __index = fill_in })
gem.cache.memo = setmetatable({}, { __index = fill_in })

gem.migration("create", function() root.count, root.ticks, root.filled = 0, 0, gem.array() end)

gem.migration_in_steps("fill", function(_, progress)
  progress.done = (progress.done or 0) + 1
  root.filled[progress.done] = gem.level()
  return progress.done == 3
end)

local function spin() while true do end end
local function descend(depth) return descend(depth + 1) + 1 end
local function hoard()
  local heap = {}
  while true do heap[#heap + 1] = { #heap } end
end
local function refuse() gem.refuse(418, "short and stout") end

-- Each tries to go on whatever happens.
local catchers = {
  none = function(f) f() end,
  pcall = function(f) for _ = 1, 3 do pcall(f) end end,
  xpcall = function(f) xpcall(f, spin) end,
  try = function(f) gem.try(f) end,
  resume = function(f) coroutine.resume(coroutine.create(f)) end,
  wrap = function(f) pcall(coroutine.wrap(function() pcall(f) end)) end,
  nested = function(f) pcall(gem.nested, f) end,
  sort = function(f) pcall(table.sort, { 1, 2 }, f) end,
  load = function(f) while true do load(f) end end,
}

local faults = {
  spin = spin,
  hoard = hoard,
  refuse = refuse,
  descend = function() descend(1) end,
  huge = function() return ("x"):rep(1 << 30) end,
  global = function() leftover = 1 end,
  field = function() DEFAULTS.sizes[1] = 9 end,
  insert = function() table.insert(DEFAULTS.sizes, 3) end,
  rawset = function() rawset(DEFAULTS, "colour", "blue") end,
  upvalue = function() calls = calls + 1 end,
  class = function() Tool.name = nil end,
  instance = function() hammer.kind = "saw" end,
  library = function() rawset(string, "leftover", 1) end,
  module = function() money.rates.tax = 0 end,
  late = function() table.insert(require("late").list, 1) end,
  cache = function() gem.cache.root = { root } end,
  cached = function() root.squares = gem.cache.squares end,
  memo = function() return memo.missing end,
  cached_memo = function() return gem.cache.memo.missing end,
  declare = function() gem.route("GET", "/new", print) end,
  commit = gem.commit,
  veto = function() root.forbidden = true end,
  client = function() gem.http "http://127.0.0.1:1/" end,
  table = function() error { code = 7 } end,
  raise = function() gem.raise("OutOfTea", "the pot is empty", "boil water") end,
  garbage = function() for i = 1, 100000 do calls = calls + 0 * #(("x"):rep(1000) .. i) end end,
  locals = function()
    local answer, password, order = 42, "opensesame", { item = "tea", token = "opensesame" }
    gem.nested(function() return answer + password + order.missing end)
  end,
}

gem.route("POST", "/keep", function(request)
  root.count = root.count + 1
  gem.cache.first = request.params.what == "params" and request.params or { request }
end)

gem.route("POST", "/fault/:kind", function(request)
  root.count = root.count + 1
  catchers[request:string("catch", "none")](faults[request.params.kind])
  return "went on"
end)

gem.route("POST", "/slow/:kind", function(request)
  root.count = root.count + 1
  catchers[request:string("catch", "none")](faults[request.params.kind])
end, { timeout_ms = 100 })

gem.before_commit(function() return not root.forbidden end)

gem.route("GET", "/state", function()
  local keys = {}
  for key in next, DEFAULTS do keys[#keys + 1] = key end
  return { count = root.count, calls = calls, global = leftover, defaults = DEFAULTS, keys = #keys,
    tool = hammer:name(), is_tool = getmetatable(hammer) == Tool, price = money.with_tax(100),
    setting = gem.setting("motto", "none") }
end)

local Greeter = { word = "hello" }
function Greeter:new()
  self.__index = self
  return setmetatable({}, self)
end
local secrets = {}
local discreet = setmetatable({}, { __index = function(self, key) return secrets[self][key] end })
secrets[discreet] = { word = "hush" }

gem.route("GET", "/idioms", function()
  package.path = gem.setting "system" .. "/?.lua"
  require "system.sets_global"
  return { Greeter:new().word, discreet.word, getmetatable(DEFAULTS) == nil, rawget(_G, "installed") }
end)

gem.route("POST", "/defaults", function()
  root.settings = DEFAULTS
  root.settings.sizes[3] = 3
  return root.settings, "sizes"
end)

gem.route("GET", "/square/:n", function(request)
  local n, squares = request:int "n", gem.cache.squares
  local known = squares[n] ~= nil
  squares[n] = n * n
  return { known = known, square = squares[n] }
end)

gem.route("POST", "/echo/:name", function(request)
  local params = gem.dict()
  for name, value in pairs(request.params) do params[name] = value end
  request:status(201)
  request:set_header("X-Seen", request:header "X-Sent" or "nothing")
  request:set_cookie("last", request.params.name, { seconds = 60, strict = true })
  return { params = params, method = request.method, path = request.path, last = request:cookie "last",
    page = request:int("page", 1), ratio = request:number("ratio", nil), tags = request:list "tag" }
end)

gem.route("POST", "/upload", function(request)
  root.file = request:upload "file"
  request:attachment(root.file.name)
  return root.file.bytes
end)

gem.route("POST", "/visits", function(request)
  request.session.visits = (request.session.visits or 0) + 1
  return request.session.visits
end)

gem.route("POST", "/password", function(request)
  local ok, hash = pcall(gem.hash_password, request.params.password)
  return { ok = ok, verified = gem.verify_password(hash, request.params.password) }
end)

gem.template("hello.html", "{{@greeting}}, {{name}}{{#list}} {{.}}{{/list}}")
gem.template_value("greeting", function(request) return request.greeting end)

local function greet(request, next)
  request.greeting = "Hello"
  next()
  request:set_header("X-After", "yes")
end

gem.route("GET", "/hello", function(request)
  request:page("hello.html", { name = request.params.name, list = DEFAULTS.sizes })
end, { middleware = { greet } })

gem.middleware("/caught", function(request, next)
  request.basket = { "tea" }
  gem.root.count = gem.root.count + 1
  local catch = request:string "catch"
  local ok, failure = ({ pcall = pcall, try = gem.try, xpcall = function(f) return xpcall(f, tostring) end,
    resume = function(f) return coroutine.resume(coroutine.create(f)) end,
    nested = function(f) return pcall(gem.nested, f) end })[catch](next)
  return { ok = ok, code = catch == "pcall" and not ok and failure.code or nil, item = request.basket[1] }
end)
gem.route("POST", "/caught", function(request)
  gem.root.count, gem.root.basket = gem.root.count + 100, request.basket
  request:status(201)
  request:after_commit(function() print "acted on a failure" end)
  if request:bool "fail" then error { code = 7 } end
end)

gem.middleware("/private", function() return "turned away" end)
gem.route("GET", "/private/page", function() return "let in" end)

gem.route("POST", "/action", function(request)
  local word = request.params.word
  request.mark = "marked"
  request:after_commit(function() gem.log("info", "action " .. word .. " " .. request.mark, { 1 }) end)
  if word == "refused" then refuse() end
end)

gem.handle("Warning", function(exception)
  gem.log("info", "handled " .. exception.message)
  return "resume"
end)

gem.route("GET", "/warn", function()
  gem.signal("Warning", "a warning")
  return "resumed"
end)

gem.task("double", function(n)
  root.count = root.count + 1
  return { doubled = 2 * n }
end)

gem.task("fetch", function(reply)
  root.fetched = root.fetched or gem.array()
  root.fetched[#root.fetched + 1] = reply
  return reply.status
end, {
  forked = function(order)
    local url = gem.transact(function() return order.url end)
    local reply = gem.http(url, { headers = { ["X-Sent"] = gem.task_info().id }, body = "n=1" })
    return { status = reply.status, seen = reply.headers["x-seen"], json = gem.json.decode(reply.body) }
  end,
})

gem.task("fault", nil, { forked = function(kind) catchers.pcall(faults[kind]) end, attempts = 1, timeout_ms = 300 })

gem.route("POST", "/double/:n", function(request)
  local n = request:int "n"
  request:await(gem.submit("double", n), 30000, function(_, task)
    return { of = n, result = gem.task_info(task).result }
  end)
end)

gem.route("POST", "/relay", function(request)
  local order, runs, counts = { item = "tea" }, 0, request:bool("counts", false)
  request:await(gem.submit("double", 1), 30000, function()
    if counts then runs = runs + 1 end
    root.order = order
    request:await(gem.submit("double", 2), 30000, function(_, task)
      return { item = root.order.item, result = gem.task_info(task).result }
    end)
    return "the second is late"
  end)
  return "the first is late"
end)

gem.periodic("tick", 60000, function()
  root.ticks = root.ticks + 1
  return root.ticks % 2 == 0
end)

gem.service("clerk", function()
  gem.transact(function() root.served = { by = "the clerk" } end)
  gem.pause(60000)
end)
