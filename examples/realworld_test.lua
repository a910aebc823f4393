-- Run it with `gempool test realworld_test.lua`.
local gem = require "gempool"
local test = require "gempool.test"
local equal = test.equal

-- A function that sends requests as a new user, or with no name as nobody.
local function client(app, name)
  local headers = {}
  local function send(line, json)
    local method, path = line:match "(%u+) (.*)"
    local reply = app:send(method, "/api" .. path, { json = json, headers = headers })
    return reply.json, reply.status
  end
  if name then
    local user = { username = name, email = name .. "@example.org", password = "open sesame" }
    headers.Authorization = "Token " .. send("POST /users", { user = user }).user.token
  end
  return send
end

local function status(_, number) return number end

local function write(send, title, tags)
  return send("POST /articles", { article = { title = title, description = "d", body = "b", tagList = tags } }).article
end

test.case("people register, log in and change their accounts", function()
  local app = test.start "realworld.lua"
  local ann, nobody = client(app, "ann"), client(app)
  local account = ann "GET /user"
  equal({ account.user.username, account.user.bio, account.user.password }, { "ann", gem.json.null })
  equal(nobody("POST /users/login", { user = { email = "ann@example.org", password = "open sesame" } }), account)
  equal(status(nobody("POST /users/login", { user = { email = "ann@example.org", password = "guess" } })), 401)
  equal(status(nobody "GET /user"), 401)
  equal({ nobody("POST /users", { user = { username = "ann", email = "ann" } }) }, { { errors = {
    username = { "is already taken" }, email = { "must be an email address" }, password = { "is required" } } }, 422 })

  local changed = ann("PUT /user", { user = { bio = "I write", token = "mine" } }).user
  equal({ changed.bio, changed.token }, { "I write", account.user.token })
  equal(nobody "GET /profiles/ann",
    { profile = { username = "ann", bio = "I write", image = gem.json.null, following = false } })
end)

test.case("articles are found by tag, author, favourite and feed", function()
  local app = test.start "realworld.lua"
  local ann, bob = client(app, "ann"), client(app, "bob")
  local tea = write(ann, "Green tea", { "tea", "drinks" })
  write(ann, "Coffee", { "drinks" })
  write(bob, "Bread")
  local function titles(line)
    local reply, list = bob(line), {}
    for i, article in ipairs(reply.articles) do list[i] = article.title end
    return reply.articlesCount .. ": " .. table.concat(list, ", ")
  end

  equal(titles "GET /articles?limit=1&offset=1", "3: Coffee")
  equal(titles "GET /articles?tag=drinks&author=ann", "2: Coffee, Green tea")
  equal({ titles "GET /articles?author=nobody", titles "GET /articles/feed" }, { "0: ", "0: " })
  equal(bob "POST /profiles/ann/follow".profile.following, true)
  equal(titles "GET /articles/feed", "2: Coffee, Green tea")

  bob("POST /articles/" .. tea.slug .. "/favorite")
  local liked = bob("POST /articles/" .. tea.slug .. "/favorite").article
  equal({ liked.favorited, liked.favoritesCount, titles "GET /articles?favorited=bob" }, { true, 1, "1: Green tea" })
  equal(bob("DELETE /articles/" .. tea.slug .. "/favorite").article.favoritesCount, 0)
  equal(bob "GET /tags", { tags = { "drinks", "tea" } })
end)

test.case("only an author changes an article or a comment, and comments go with their article", function()
  local app = test.start "realworld.lua"
  local ann, bob = client(app, "ann"), client(app, "bob")
  local path = " /articles/" .. write(ann, "Tea").slug
  local comment = bob("POST" .. path .. "/comments", { comment = { body = "Lovely" } }).comment
  bob("POST" .. path .. "/comments", { comment = { body = "Again" } })
  equal(status(bob("PUT" .. path, { article = { body = "mine" } })), 403)
  equal(ann("PUT" .. path, { article = { body = "better" } }).article.body, "better")
  equal(status(ann("DELETE" .. path .. "/comments/" .. comment.id)), 403)
  equal(status(bob("DELETE" .. path .. "/comments/" .. comment.id)), 204)
  equal(#ann("GET" .. path .. "/comments").comments, 1)
  equal({ status(ann("DELETE" .. path)), status(ann("GET" .. path)), gem.size(app:look().comments) }, { 204, 404, 0 })
end)
