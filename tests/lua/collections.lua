-- Declared collections as a site and its tests see them.
local test = require "gempool.test"
local equal, contains = test.equal, test.contains

local function blog()
  local app = test.start "collections/blog.lua"
  return app, app:post("/users", { name = "Ann", email = "ann@example.org", password = "open sesame" }).json
end

local function send(app, method, target, json) return app:send(method, target, { json = json }) end

local function without_automatic(record)
  record.id, record.created_at, record.updated_at = nil, nil, nil
  return record
end

test.case("a record's JSON has its declared fields, but for the private ones", function()
  local app, ann = blog()
  assert(math.type(ann.id) == "integer" and ann.created_at:find "^%d+%-%d+%-%d+T[%d:]+%.%d%d%dZ$")
  local shown = { name = "Ann", email = "ann@example.org", token = "public", admin = false, settings = gem.json.null }
  equal(without_automatic(gem.copy(ann)), shown)

  local post = send(app, "POST", "/posts", { title = "Tea", due = "2030-01-31" }).json
  equal(without_automatic(gem.copy(post)), { title = "Tea", author = { ref = ann.id }, readers = {}, tags = {},
    score = 0, open = true, due = "2030-01-31T00:00:00.000Z" })
  contains(app:get("/posts/" .. post.id).body, '"tags":[]')
  equal(app:get("/posts/" .. post.id, { with = { "author", "note", "password" } }).json.author, ann)

  local copy = app:get("/copies/" .. post.id).json.author
  equal({ copy.name, copy.token, copy.note, copy.password }, { "Ann", "public" })

  app:look()
  local user = gem.collection "users":get(ann.id)
  user.settings = { api_token = "mine", sizes = { 1, 2 } }
  table.insert(gem.root.posts[post.id].readers, user)
  assert(gem.commit())
  equal(app:get("/posts/" .. post.id).json.readers, { { ref = ann.id } })

  local reader = app:get("/posts/" .. post.id, { with = "readers" }).json.readers[1]
  equal({ reader.settings, reader.note }, { { api_token = "mine", sizes = { 1, 2 } } })
end)

test.case("a request sets only the listed fields, and a form's strings are converted", function()
  local app = blog()
  equal(app:post("/users", { name = "Bob", email = "bob@example.org", admin = "true" }).json.admin, false)

  local post = app:post("/posts", { title = "Tea", score = " 12", tags = { "a", "b" }, due = "", author = 1 }).json
  equal({ post.score, post.tags, post.open, post.due }, { 12, { "a", "b" }, false, gem.json.null })

  local function put(options) return app:send("PUT", "/posts/" .. post.id, options).json end
  local changed = put { form = { open = { "0", "on" }, tags = "c", due = "2030-01-31T09:30" } }
  equal({ changed.title, changed.score, changed.open, changed.tags }, { "Tea", 12, true, { "c" } })
  changed = put { json = { due = gem.json.null } }
  equal({ changed.open, changed.due }, { true, gem.json.null })
  equal(put { form = {} }.open, false)
  equal(put { form = { tags = "" } }.tags, {})

  equal(send(app, "POST", "/wrapped", { post = { title = "Milk", score = "3", readers = { 1 } } }).json.score, 3)
  equal(app:post("/by-hand", { title = "Jam", score = "4" }).json.score, 4)
  equal(send(app, "POST", "/by-hand", { title = "Bun", score = "4" }).status, 422)
end)

test.case("an empty password in a form leaves the old one", function()
  local app, ann = blog()
  local function known(form) return app:send("PUT", "/users/" .. ann.id, { form = form }).json.known end
  equal(known { name = "Anne", password = "", guess = "open sesame" }, true)
  equal(known { password = "another", guess = "another" }, true)
end)

test.case("a request's own tables are refused without a list", function()
  local app = blog()
  for n, what in ipairs { "request", "params", "json", "inner", "param" } do
    equal(send(app, "POST", "/unlisted/" .. what, { post = { title = "Tea" } }).status, 500)
    assert(select(2, app:log():gsub("only the fields of posts that the handler lists", "")) >= n, what)
  end
end)

test.case("a wrong record is a 422 with all its fields, and is not logged", function()
  local app, ann = blog()
  local reply = app:post("/users", { name = "far too long a name", email = "ANN@example.org" })
  equal({ reply.status, reply.json.fields },
    { 422, { name = "must have at most 10 characters", email = "is already taken" } })
  contains(reply.json.error, "email is already taken")
  equal(send(app, "POST", "/wrapped", { post = 5 }).json.fields, { title = "is required" })
  equal(app:get("/best", { limit = "many" }).json.fields, { limit = "must be an integer" })
  equal(app:get("/pages", { size = 2, cursor = "?" }).status, 422)

  app:post("/posts", { title = "Tea" })
  reply = app:post "/through"
  equal({ reply.status, reply.json.fields }, { 422, { score = "must be an integer" } })
  reply = app:send("DELETE", "/users/" .. ann.id)
  equal(reply.status, 409)
  contains(reply.json.error, "still the author")

  local caught = app:post("/caught").json
  equal({ caught.class, caught.fields.email }, { "ValidationError", "is required" })
  assert(not app:log():find "ValidationError" and not app:log():find "StillReferenced", app:log())
  app:look()
  equal(gem.collection "users":count(), 1)
  equal(gem.log_before(), nil)
end)

test.case("queries are built at load, paged, and looped over while they change", function()
  local app = blog()
  for n = 1, 5 do app:post("/posts", { title = "p" .. n, score = n * 4 }) end
  app:force_reruns(1)

  local best = app:get("/best", { limit = 2 }).json
  equal({ #best, best[1].score, best[2].score, #app:get("/best").json }, { 2, 20, 16, 3 })
  equal(app:get("/best", { limit = 0 }).body, "[]")

  local seen, cursor, pages = {}, nil, 0
  repeat
    local page = app:get("/pages", { size = 2, cursor = cursor }).json
    for _, post in ipairs(page.posts) do seen[#seen + 1] = post.score end
    cursor, pages = page.cursor, pages + 1
  until not cursor
  equal({ seen, pages }, { { 4, 8, 12, 16, 20 }, 3 })
  equal(app:get("/pages", { size = 5 }).json.cursor, nil)
  for _ = 1, 3 do equal(app:get("/open").json.title, "p1") end
  equal(app:post("/raise").json, { raised = 5, shout = "P1" })
end)

test.case("a page shows times as text, and nothing of a deleted record", function()
  local app = blog()
  local post = app:post("/posts", { title = "Tea" }).json
  app:look()
  local Users = gem.collection "users"
  gem.root.gone = Users:create { name = "Gone", email = "gone@example.org" }
  Users:delete(gem.root.gone)
  assert(gem.commit())
  equal(app:get("/page/" .. post.id).body, "Tea by Ann, due []")
  send(app, "PUT", "/posts/" .. post.id, { due = 0 })
  equal(app:get("/page/" .. post.id).body, "Tea by Ann, due [1970-01-01T00:00:00.000Z]")
end)

test.case("a task uses the collections, and a handler cannot declare one", function()
  local app = blog()
  local post = app:post("/posts", { title = "Tea" }).json
  app:post("/rescore", { score = 7 })
  app:run_tasks()
  equal(app:get("/posts/" .. post.id).json.score, 7)
  equal(app:post("/late").status, 500)
  contains(app:log(), "only be declared while an application is loading")
end)

test.case("a file is an upload within its bounds, and a reply only describes it", function()
  local app = blog()
  local photo = app:post("/photos", { image = { name = "a.png", type = "image/png", bytes = "\0\255" } }).json
  equal(gem.copy(photo.image), { name = "a.png", type = "image/png", size = 2 })
  equal(app:post("/photos/" .. photo.id, { image = "" }).body, "\0\255")
  equal(app:post("/photos", { image = { bytes = "12345" } }).json.fields.image, "must have at most 4 bytes")
  equal(send(app, "POST", "/photos", { image = { bytes = "1" } }).json.fields.image, "must be an uploaded file")
end)
