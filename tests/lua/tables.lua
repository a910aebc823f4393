-- Stored tables, as handlers and their clients see them.
local test = require "gempool.test"
local equal = test.equal

local function post_json(app, target, text)
  return app:send("POST", target, { body = text, headers = { ["Content-Type"] = "application/json" } })
end

local function command(home, words)
  local process = assert(io.popen(("'%s' --home '%s' %s 2>&1"):format(os.getenv "GEMPOOL_COMMAND", home, words)))
  local output = process:read "a"
  assert(process:close(), output)
  return output
end

test.case("random programs agree on plain tables and stored ones, and the result verifies and imports", function()
  local app = test.start "tables/twins.lua"
  local first, last = tonumber(os.getenv "GEMPOOL_SEED" or 1), tonumber(os.getenv "GEMPOOL_SEED" or 25)
  local longest = 0
  for seed = first, tonumber(os.getenv "GEMPOOL_LAST_SEED" or last) do
    local done = 0
    while done < 80 do
      local count = (seed + done) % 7 + 1
      local reply = app:post("/steps", { seed = seed, done = done, count = count })
      assert(reply.status == 200, ("seed %d, from step %d: %s"):format(seed, done + 1, reply.body))
      done, longest = done + count, math.max(longest, #reply.body)
    end
  end
  assert(longest > 100)
  local export, other = app:home() .. "/export", app:home() .. "/other"
  test.contains(command(app:home(), "verify"), "found no damage")
  command(app:home(), "export >" .. export)
  command(other, "import " .. export)
  test.contains(command(other, "verify"), "found no damage")
  command(other, "export | cmp - " .. export)
  command(other, "stop")
end)

test.case("JSON that is posted, stored and returned comes back the same", function()
  local app = test.start "tables/site.lua"
  for _, text in ipairs { '{"due":null,"row":[4,null,null]}', '{"grid":[[1,2],[]],"lines":[{"sku":1}],"to":{"at":{}}}',
    "[]", "{}", "[null]", '{"1":"x","2":"y"}', '[[{"a":[1.0,2,"3",false]}]]' } do
    equal(post_json(app, "/echo", text).body, text)
    post_json(app, "/doc", text)
    equal(app:get("/doc").body, text)
  end
end)

test.case("a handler tells null from absent, and in a template a null hides the outer name", function()
  local app = test.start "tables/site.lua"
  equal(post_json(app, "/presence", '{"due":null}').json, { null = true, absent = false, param = true })
  equal(post_json(app, "/presence", "{}").json, { null = false, absent = true, param = true })
  local page = '{"title":"Post","comments":[{"title":"Hi"},{"title":null},{"by":"b"}]}'
  equal(post_json(app, "/comments", page).body, "[Hi][][Post]")
  equal(post_json(app, "/comments?store=1", page).body, "[Hi][][Post]")
end)

test.case("a section reads a record, however it was made", function()
  equal(post_json(test.start "tables/site.lua", "/user", '{"name":"Ann","age":3}').body, "Hello Ann.Hello Ann.")
end)

test.case("the parameters can be shown, sent and stored", function()
  local app = test.start "tables/site.lua"
  equal(app:post("/form", { title = "a<b" }).body, '<input value="a&lt;b">a&lt;b')
  equal(app:post("/params?b=2", { a = 1 }).json, { sent = { a = "1", b = "2" }, kept = { a = "1", b = "2" } })
end)

test.case("templates count positions from 1", function()
  local page = "|x|111 222 "
  equal(test.start("tables/site.lua"):post("/places").json, { page, page, page })
end)

test.case("text that was cut inside a character stays text, and binary data is base64", function()
  local app = test.start "tables/site.lua"
  local function send(as, body)
    local headers = { ["Content-Type"] = "application/octet-stream" }
    return app:send("POST", "/text/" .. as, { body = body, headers = headers })
  end
  for given, shown in pairs {
    [("Un café noir"):sub(1, 7)] = "Un caf\u{fffd}",
    [("日本語"):sub(2, 8)] = "\u{fffd}本\u{fffd}",
    [("🙂"):sub(1, 3) .. "…"] = "\u{fffd}…",
    ["\137PNG\r\n\26\n"] = "iVBORw0KGgo=",
  } do
    equal(send("page", given).body, "<p>" .. shown .. "</p>")
    equal(send("json", given).json, { shown, { text = shown } })
    equal(send("plain", given).headers["content-type"]:find "^text/" ~= nil, shown:find "\u{fffd}" ~= nil)
  end
end)

test.case("a mistake that would seem to work is an error that says what to write", function()
  local app = test.start "tables/site.lua"
  for name, advice in pairs { session = "request:log_out()", status = "request:status(n)", log_in = "a user's name",
    returned = "gem.refuse(status, message)" } do
    equal({ name, app:post("/mistake/" .. name).status }, { name, 500 })
    test.contains(app:log(), advice)
  end
end)
