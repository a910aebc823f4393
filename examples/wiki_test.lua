-- The wiki's tests. Run them with: gempool test wiki_test.lua
local test = require "gempool.test"

local function log_in(wiki, name)
  local visitor = wiki:visitor()
  test.equal(visitor:post("/login", { name = name, password = "correct horse" }).status, 303)
  return visitor
end

test.case("only those who have logged in can write", function()
  local wiki = test.start "wiki.lua"
  test.equal(wiki:post("/pages/Tea", { text = "spam" }).headers.location, "/login")
  log_in(wiki, "ann"):post("/pages/Tea", { text = "Green <b>or</b> black" })
  test.contains(wiki:get("/pages/Tea").body, "Green &lt;b&gt;or&lt;/b&gt; black")
  test.equal(wiki:look().pages.Tea.author, "ann")
  test.equal(wiki:post("/login", { name = "ann", password = "wrong guess" }).status, 403)
end)

test.case("a search finds the present words, once the task has run", function()
  local wiki = test.start "wiki.lua"
  local ann = log_in(wiki, "ann")
  wiki:force_reruns(2)
  ann:post("/pages/Tea", { text = "Green" })
  test.contains(wiki:get("/search", { word = "green" }).body, "Nothing here")
  test.equal(wiki:run_tasks(), 1)
  test.contains(wiki:get("/search", { word = "GREEN" }).body, 'href="/pages/Tea"')

  ann:post("/pages/Tea", { text = "Black" })
  wiki:run_tasks()
  test.contains(wiki:get("/search", { word = "green" }).body, "Nothing here")
end)

test.case("a login expires", function()
  local wiki = test.start("wiki.lua", { ["web-session-lifetime"] = "1h" })
  local ann = log_in(wiki, "ann")
  wiki:advance_clock(2 * 3600 * 1000)
  test.equal(ann:post("/pages/Tea", { text = "late" }).headers.location, "/login")
end)
