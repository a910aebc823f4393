-- A site with collections, for tests/lua/collections.lua.
local gem = require "gempool"

local Post = gem.class "Post"
function Post:shout() return self.title:upper() end

local Users = gem.collection("users", {
  fields = {
    name = { "string", max = 10 },
    email = { "email", unique = true },
    password = { "password", optional = true },
    note = { "string", private = true, default = "hidden" },
    token = { "string", default = "public" },
    admin = { "boolean", default = false },
    settings = { "json", optional = true },
  },
})

local Posts = gem.collection("posts", {
  class = Post,
  fields = {
    title = "string",
    author = { "ref", to = "users" },
    readers = { "list", of = "ref", to = "users" },
    tags = { "list", of = "string", default = {}, max = 3 },
    score = { "integer", default = 0 },
    open = { "boolean", default = true },
    due = { "time", optional = true },
  },
  indexes = { "author, id desc", "tags", "score", { "author, title", unique = true } },
})

local best = Posts:where("score", ">=", 10):order("score desc")
local EDITABLE = { "title", "tags", "score", "open", "due" }

local function post_of(request) return Posts:get(request.params.id) or gem.refuse(404) end

gem.route("POST", "/users", function(request) return Users:create(request, { "name", "email", "password" }) end)
gem.route("PUT", "/users/:id", function(request)
  local user = Users:update(Users:get(request.params.id), request, { "name", "password" })
  return { known = gem.verify_password(user.password, request.params.guess) }
end)
gem.route("DELETE", "/users/:id", function(request) return Users:delete(Users:get(request.params.id)) end)

gem.route("POST", "/posts", function(request) return Posts:create(request, EDITABLE, { author = Users:first() }) end)
gem.route("POST", "/wrapped", function(request)
  return Posts:create(request:json().post, EDITABLE, { author = Users:first() })
end)
gem.route("POST", "/by-hand", function(request)
  return Posts:create { title = request.params.title, score = request.params.score, author = Users:first() }
end)
gem.route("PUT", "/posts/:id", function(request) return Posts:update(post_of(request), request.params, EDITABLE) end)
gem.route("GET", "/posts/:id", function(request) return post_of(request), table.unpack(request:list "with") end)
gem.route("GET", "/copies/:id", function(request) return gem.copy(gem.copy(post_of(request))) end)
gem.route("GET", "/best", function(request) return best:limit(request.params.limit or 20):list() end)
gem.route("GET", "/pages", function(request)
  local posts, cursor = Posts:order("score"):page(request.params.size, request.params.cursor)
  return { posts = posts, cursor = cursor }
end)

gem.route("POST", "/unlisted/:what", function(request)
  local sources = { request = request, params = request.params, json = request:json(), inner = request:json().post,
    param = request.params.post }
  Posts:create(sources[request.params.what])
end)

gem.route("POST", "/raise", function()
  local raised = 0
  for post in Posts:order("score"):each() do
    post.score, raised = post.score + 100, raised + 1
    for other in Posts:each() do if other == post then break end end
  end
  return { raised = raised, shout = Posts:first():shout() }
end)

-- Iterators that are left open, one of them in a level that is aborted.
gem.route("GET", "/open", function()
  local outer = Posts:each()
  pcall(gem.nested, function()
    Posts:each()()
    for _ in Posts:each() do error "enough" end
  end)
  collectgarbage()
  return outer()
end)

gem.route("POST", "/caught", function()
  return select(2, gem.try(Users.create, Users, { name = 5 }))
end)

gem.route("POST", "/through", function()
  Users:create { name = "kept?", email = "kept@example.org" }
  Posts:first().score = "many"
end, { middleware = function(_, next)
  local ok, problem = pcall(next)
  if not ok then error(problem) end
end })

gem.template("post", "{{#post}}{{title}} by {{author.name}}, due [{{due}}]{{/post}}{{#gone}}here{{/gone}}{{gone.name}}")
gem.route("GET", "/page/:id", function(request)
  request:page("post", { post = post_of(request), due = "outer", gone = gem.root.gone })
end)

gem.route("POST", "/late", function() gem.collection("late", { fields = {} }) end)

gem.task("rescore", function(score) Posts:first().score = score end)
gem.route("POST", "/rescore", function(request) gem.submit("rescore", request:int "score") end)

local Photos = gem.collection("photos", { fields = { image = { "file", max = 4 } } })

gem.route("POST", "/photos", function(request) return Photos:create(request, { "image" }) end)
gem.route("POST", "/photos/:id", function(request)
  return Photos:update(Photos:get(request.params.id), request, { "image" }).image.bytes
end)
