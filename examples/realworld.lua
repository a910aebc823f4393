-- The backend of RealWorld, a blogging site: https://realworld-docs.netlify.app/specifications/backend/endpoints/
local gem = require "gempool"

local Users = gem.collection("users", { fields = {
  username = { "string", unique = true, max = 60 }, email = { "email", unique = true }, password = "password",
  bio = { "text", optional = true }, image = { "string", optional = true },
  token = { "string", unique = true, private = true }, follows = { "list", of = "ref", to = "users" },
} })
local Articles = gem.collection("articles", { indexes = { "tagList" }, fields = {
  slug = { "string", unique = true }, title = { "string", max = 200 }, description = "string", body = "text",
  tagList = { "list", of = "string" }, author = { "ref", to = "users" }, fans = { "list", of = "ref", to = "users" },
} })
local Comments = gem.collection("comments", { fields = {
  body = "text", author = { "ref", to = "users" }, article = { "ref", to = "articles", on_delete = "cascade" },
} })

local function position(list, wanted)
  for i, each in ipairs(list) do if each == wanted then return i end end
end
local function set_member(list, user, wanted)
  local at = position(list, user)
  if wanted and not at then table.insert(list, user) elseif at and not wanted then table.remove(list, at) end
end

local function me(request) return request.me or gem.refuse(401, "a valid token is needed") end
local function found(record) return record or gem.refuse(404, "not found") end
local function own(request, record) return record.author == me(request) and record or gem.refuse(403, "not yours") end
local function user_named(name) return Users:where("username", name):first() end
local function article_of(request) return found(Articles:where("slug", request.params.slug):first()) end
local function created(request, reply) request:status(201) return reply end

local function account(user)
  return { user = { email = user.email, token = user.token, username = user.username,
    bio = user.bio or gem.json.null, image = user.image or gem.json.null } }
end
local function profile(request, user)
  return { username = user.username, bio = user.bio or gem.json.null, image = user.image or gem.json.null,
    following = request.me ~= nil and position(request.me.follows, user) ~= nil }
end
local function written(request, record, json)
  json.createdAt, json.updatedAt = gem.time_text(record.created_at), gem.time_text(record.updated_at)
  json.author = profile(request, record.author)
  return json
end
local function comment_json(request, it) return written(request, it, { id = it.id, body = it.body }) end
local function article_json(request, it, body)
  return written(request, it, { slug = it.slug, title = it.title, description = it.description, body = body,
    tagList = it.tagList, favorited = position(it.fans, request.me) ~= nil, favoritesCount = #it.fans })
end
local function one(request, article) return { article = article_json(request, article, article.body) } end
local function many(request, query)
  local page = query:limit(request:int("limit", 20)):offset(request:int("offset", 0)):list()
  for i, article in ipairs(page) do page[i] = article_json(request, article) end
  return { articles = page, articlesCount = query:count() }
end

gem.middleware("/api", function(request, next)
  request.me = Users:where("token", (request:header "Authorization" or ""):match "^Token (.+)"):first()
  local ok, problem = gem.try(next)
  if ok then return end
  if not problem.fields then gem.raise(problem.class, problem.message, problem.hint) end
  local errors = {}
  for field, text in pairs(problem.fields) do errors[field] = { text } end
  request:status(422)
  return { errors = errors }
end)

gem.route("POST", "/api/users", function(request)
  local user = Users:create(request.params.user, { "username", "email", "password" }, { token = gem.random_token() })
  return created(request, account(user))
end)
gem.route("POST", "/api/users/login", function(request)
  local given = type(request.params.user) == "table" and request.params.user or {}
  local user = Users:where("email", given.email):first()
  local is_right = gem.verify_password(user and user.password, tostring(given.password))
  return is_right and account(user) or gem.refuse(401, "wrong email or password")
end)
gem.route("GET", "/api/user", function(request) return account(me(request)) end)
gem.route("PUT", "/api/user", function(request)
  return account(Users:update(me(request), request.params.user, { "username", "email", "password", "bio", "image" }))
end)
gem.route("GET", "/api/profiles/:name", function(request)
  return { profile = profile(request, found(user_named(request.params.name))) }
end)
for _, method in ipairs { "POST", "DELETE" } do
  gem.route(method, "/api/profiles/:name/follow", function(request)
    local follows, user = me(request).follows, found(user_named(request.params.name))
    set_member(follows, user, method == "POST")
    return { profile = profile(request, user) }
  end)
  gem.route(method, "/api/articles/:slug/favorite", function(request)
    local user, article = me(request), article_of(request)
    set_member(article.fans, user, method == "POST")
    return one(request, article)
  end)
end

gem.route("GET", "/api/articles", function(request)
  local query, params = Articles:order "id desc", request.params
  if params.tag then query = query:where("tagList", "has", params.tag) end
  if params.author then query = query:where("author", user_named(params.author)) end
  if params.favorited then query = query:where("fans", "has", user_named(params.favorited)) end
  return many(request, query)
end)
gem.route("GET", "/api/articles/feed", function(request)
  return many(request, Articles:where("author", "in", me(request).follows):order "id desc")
end)
gem.route("POST", "/api/articles", function(request)
  local article = Articles:create(request.params.article, { "title", "description", "body", "tagList" },
    { author = me(request), slug = gem.random_token() })
  article.slug = article.title:lower():gsub("%W+", "-") .. "-" .. article.id
  return created(request, one(request, article))
end)
gem.route("GET", "/api/articles/:slug", function(request) return one(request, article_of(request)) end)
gem.route("PUT", "/api/articles/:slug", function(request)
  local article = own(request, article_of(request))
  return one(request, Articles:update(article, request.params.article, { "title", "description", "body", "tagList" }))
end)
gem.route("DELETE", "/api/articles/:slug", function(request) Articles:delete(own(request, article_of(request))) end)

gem.route("GET", "/api/articles/:slug/comments", function(request)
  local comments = Comments:where("article", article_of(request)):list()
  for i, comment in ipairs(comments) do comments[i] = comment_json(request, comment) end
  return { comments = comments }
end)
gem.route("POST", "/api/articles/:slug/comments", function(request)
  local comment = Comments:create(request.params.comment, { "body" },
    { author = me(request), article = article_of(request) })
  return created(request, { comment = comment_json(request, comment) })
end)
gem.route("DELETE", "/api/articles/:slug/comments/:id", function(request)
  local comment = Comments:where("article", article_of(request)):where("id", request.params.id):first()
  Comments:delete(own(request, found(comment)))
end)
gem.route("GET", "/api/tags", function()
  local tags = Articles:group "tagList"
  for i, group in ipairs(tags) do tags[i] = group.value end
  return { tags = tags }
end)
