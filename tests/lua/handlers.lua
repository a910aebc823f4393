-- Applications in Lua, through the test kit.
local test = require "gempool.test"
local equal, contains = test.equal, test.contains

local STATE = { count = 0, calls = 0, defaults = { colour = "red", sizes = { 1, 2 } }, keys = 2, tool = "the hammer",
  is_tool = true, price = 120, setting = "none" }
local CATCHERS = { "none", "pcall", "xpcall", "try", "resume", "wrap", "nested", "sort", "load" }

local function probe(settings) return test.start("probe/probe.lua", settings) end

local function check_fails(app, target, complaint)
  local function count() return select(2, app:log():gsub(complaint:gsub("%p", "%%%0"), "")) end
  local before = count()
  equal({ target, app:post(target).status, count() }, { target, 500, before + 1 })
end

local function check_unharmed(app)
  equal(app:get("/state").json, STATE)
  assert(not app:log():find "the gem ends" and not app:log():find "crashed")
end

test.case("uploading, signing and escaping need no look at the repository", function()
  equal(probe():post("/upload", { file = { bytes = "content" } }).body, "content")
  equal({ gem.hex "a", gem.base64 "a", gem.url_escape "a b", #gem.hmac("key", "a"), #gem.random_token() },
    { "61", "YQ==", "a%20b", 32, 43 })
  assert(gem.verify_password(gem.hash_password "secret", "secret"))
  for _ = 1, 30 do gem.hex(("x"):rep(1 << 20)) end
  contains(select(2, pcall(gem.counter, 0)), "app:look()")
end)

test.case("parameters, headers, cookies and replies", function()
  local app = probe { ["app.motto"] = "carry on" }
  equal(app:get("/state").json.setting, "carry on")
  local reply = app:send("POST", "/echo/ann?tag=a&tag=b", { headers = { ["X-Sent"] = "this" }, form = { page = "" } })
  equal({ reply.status, reply.headers["x-seen"], app:cookie "last" }, { 201, "this", "ann" })
  contains(reply.headers["set-cookie"], "SameSite=Strict")
  equal(reply.json, { params = { name = "ann", tag = "a", page = "" }, method = "POST", path = "/echo/ann", page = 1,
    tags = { "a", "b" } })

  reply = app:send("POST", "/echo/bob", { json = { page = 7, ratio = 0.5, deep = { list = gem.array(), on = true } } })
  contains(reply.body, '"deep":{"list":[],"on":true}')
  equal({ reply.json.page, reply.json.ratio, reply.json.last }, { 7, 0.5, "ann" })
  contains(app:post("/echo/x", { page = "seven" }).json.error, '"page" must be an integer')
end)

test.case("an upload is stored and sent back whole", function()
  local app = probe()
  local bytes = "\0\255\r\n\254"
  local reply = app:send("POST", "/upload", { headers = { ["Content-Type"] = "multipart/form-data; boundary=b" },
    body = '--b\r\nContent-Disposition: form-data; name="file"; filename="a.bin"\r\n\r\n' .. bytes .. "\r\n--b--\r\n" })
  equal({ reply.body, reply.headers["content-type"] }, { bytes, "application/octet-stream" })
  equal({ gem.class_of(app:look().file), gem.root.file.bytes }, { "Upload", bytes })
end)

test.case("a form with a file is sent as multipart", function()
  local app = probe()
  local file = { name = "é 1.png", type = "image/png", bytes = "\0\255\r\n--\r\n" }
  equal(app:post("/upload", { file = file }).body, file.bytes)
  equal(gem.copy(app:look().file), { name = file.name, type = file.type, bytes = file.bytes, size = 8 })
  equal(app:post("/upload", { file = { { bytes = "first" }, file } }).body, "first")
  local echo = app:post("/echo/x", { tag = { "a", "b" }, page = 7, file = file }).json
  equal({ echo.tags, echo.page }, { { "a", "b" }, 7 })
  contains(select(2, pcall(app.post, app, "/upload", { file = { content = "x" } })), 'the field "file" must be')
  contains(select(2, pcall(app.get, app, "/state", { file = file })), "cannot be sent in a query")
end)

test.case("migrations, middleware, templates, web sessions and exception handlers", function()
  local app = probe()
  equal(app:look().filled, { 1, 1, 1 })
  local reply = app:get("/hello", { name = "<ann>" })
  equal({ reply.body, reply.headers["x-after"] }, { "Hello, &lt;ann&gt; 1 2", "yes" })
  equal(app:get("/private/page").body, "turned away")
  app:force_reruns(2)
  app:post "/visits"
  equal({ app:post("/visits").json, app:visitor():post("/visits").json }, { 2, 1 })
  equal(app:get("/warn").body, "resumed")
  contains(app:log(), "handled a warning")
end)

test.case("invariant 5: an after-commit action runs once, and never for a failed attempt", function()
  local app = probe()
  app:force_reruns(3)
  app:post("/action", { word = "refused" })
  app:post("/action", { word = "kept" })
  app:get "/state"
  equal({ select(2, app:log():gsub("action kept marked", "")), app:log():find "action refused" }, { 1 })
end)

test.case("gem.cache refuses a request and its params, which would stand for each later one", function()
  local app = probe()
  check_fails(app, "/keep?what=params", "cannot hold a request")
  check_fails(app, "/keep?what=request", "cannot hold a request")
end)

test.case("invariant 5: what was made at load cannot be changed", function()
  local app = probe()
  for kind, complaint in pairs {
    global = "cannot assign the global leftover", upvalue = "cannot assign the local calls",
    field = "outlives", insert = "outlives", rawset = "the field colour", class = "the field name",
    instance = "the field kind", library = "the field leftover", module = "the field tax", late = "outlives",
    cache = "cannot hold a persistent object", cached = "a table of gem.cache, at squares",
    memo = "the field missing", cached_memo = "cannot hold a persistent object",
    declare = "while an application is loading",
  } do
    check_fails(app, "/fault/" .. kind, complaint)
  end
  contains(app:log(), "hint: keep it in a local of the handler, in gem.root, or in gem.cache")
  equal(app:post("/defaults").json, { colour = "red", sizes = { 1, 2, 3 } })
  check_unharmed(app)
end)

test.case("freezing leaves Lua's ways of making classes, and system modules, working", function()
  local folder = arg[0]:match "^(.*)/" or "."
  local app = probe { ["app.system"] = folder:find "^/" and folder or os.getenv "PWD" .. "/" .. folder }
  equal(app:get("/idioms").json, { "hello", "hush", true, "yes" })
end)

test.case("gem.cache outlives a request", function()
  local app = probe()
  equal({ app:get("/square/3").json.known, app:get("/square/3").json }, { false, { known = true, square = 9 } })
end)

test.case("errors abort, and are logged by their class", function()
  local app = probe()
  for kind, complaint in pairs {
    raise = "OutOfTea: the pot is empty; hint: boil water", table = "LuaError: {code = 7}", veto = "vetoed",
    commit = "UsageError: gem.commit", client = "UsageError: gem.http cannot",
  } do
    check_fails(app, "/fault/" .. kind, complaint)
  end
  check_unharmed(app)
  equal(app:post("/fault/raise?catch=pcall").body, "went on")
end)

test.case("an error that middleware catches is undone and logged", function()
  local app = probe()
  for i, catch in ipairs { "pcall", "xpcall", "try", "resume", "nested" } do
    local reply = app:post("/caught", { catch = catch, fail = true })
    equal({ reply.status, reply.json }, { 200, { ok = false, code = i == 1 and 7 or nil, item = "tea" } })
    equal({ catch, app:look().count, select(2, app:log():gsub("LuaError: {code = 7}", "")) }, { catch, i, i })
  end
  assert(not app:log():find "acted on a failure")
  contains(app:log(), "probe.lua")
  equal({ app:post("/caught", { catch = "pcall", fail = false }).status, app:look().count }, { 201, 106 })
end)

test.case("a wrong password is counted once, though it is refused and its handler is run again", function()
  local app = test.start("../../examples/wiki.lua")
  local function try(password) return app:visitor():post("/login", { name = "ann", password = password }).status end
  equal(try "correct horse", 303)
  app:force_reruns(2)
  for _ = 1, 5 do equal(try "wrong guess", 403) end
  equal(try "wrong guess", 429)
  app:advance_clock(60000)
  equal(try "correct horse", 303)
end)

test.case("nothing catches a refusal or a rerun", function()
  local app = probe()
  for _, catcher in ipairs(CATCHERS) do
    equal({ catcher, app:post("/fault/refuse", { catch = catcher }).json }, { catcher, { error = "short and stout" } })
  end
  equal(app:post("/password", { password = "tea" }).json, { ok = true, verified = true })
  check_unharmed(app)
end)

test.case("nothing catches a timeout, and the gem lives", function()
  local app = probe()
  for _, catcher in ipairs(CATCHERS) do
    equal({ catcher, app:post("/slow/spin", { catch = catcher }).status }, { catcher, 504 })
  end
  check_unharmed(app)
end)

test.case("memory and recursion are limited, but garbage is not", function()
  local app = probe { ["temp-space"] = "4M" }
  for kind, class in pairs { hoard = "AlmostOutOfMemory", huge = "AlmostOutOfMemory", descend = "AlmostOutOfStack" } do
    for _, catcher in ipairs { "none", "pcall", "wrap" } do
      check_fails(app, "/fault/" .. kind .. "?catch=" .. catcher, class)
    end
  end
  check_unharmed(app)
  equal(app:post("/fault/garbage").body, "went on")
end)

test.case("tasks run once, can be awaited, and time out", function()
  local app = probe()
  app:force_reruns(2)
  app:release_tasks()
  equal(app:post("/double/21").json, { of = 21, result = { doubled = 42 } })
  equal(app:look().count, 1)

  local task = gem.submit("fault", "spin", { application = "probe" })
  equal({ gem.wait_for_tasks({ task }, 30000) }, { false, "failed" })
  equal(gem.task_info(task).error, "Timeout")
end)

test.case("what follows an awaited task sees nothing of its own failed attempts", function()
  local app = probe()
  app:force_reruns(2)
  app:release_tasks()
  equal(app:post("/relay").json, { item = "tea", result = { doubled = 4 } })
  equal(app:post("/relay", { counts = true }).body, "the first is late")
  contains(app:log(), "cannot assign the local runs")
  equal(app:post("/double/1").json.result, { doubled = 2 })
end)

test.case("a periodic job goes on until it is over", function()
  local app = probe()
  app:advance_clock(61000)
  equal({ app:run_jobs(), app:look().ticks }, { 1, 2 })
  app:advance_clock(59000)
  equal(app:run_jobs(), 0)
end)

test.case("an object cannot be stored in another home, where its id is some other object's", function()
  local here, there = probe():look(), probe():look()
  assert(here ~= there)
  contains(select(2, pcall(function() there.list = { here.filled } end)), "an object of another home, at list[1]")
  there.list = gem.copy(here.filled)
  equal({ gem.commit(), there.list }, { true, { 1, 1, 1 } })
end)

test.case("an error that a list's __len catches does not misdirect the next", function()
  probe():look()
  local to = setmetatable({ "ann@example.org" }, {
    __len = function() return pcall(gem.raise, "Error", "caught") or 1 end })
  contains(select(2, pcall(gem.mail, "no server", { to = to })), "gem.mail cannot be called inside a transaction")
end)
