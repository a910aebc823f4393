-- The forum of bench/forum.lua, as declared collections.
local gem = require "gempool"

local USERS, TAGS = 5000, 50
local TEXT = ("The quick brown fox jumps over the lazy dog. "):rep(10)

local root = gem.root

local Users = gem.collection("users", {
  fields = { name = "string", posts = { "integer", default = 0 } },
})

local Posts = gem.collection("posts", {
  fields = {
    title = "string",
    slug = { "string", unique = true },
    body = "text",
    tag = "string",
    author = { "ref", to = "users" },
    votes = { "integer", default = 0 },
  },
  indexes = { "tag, id desc" },
})

gem.migration("create the forum", function()
  Users:count()
  for id = 1, USERS do root.users[id] = { name = "user " .. id } end
end)

local function found(object)
  return object or gem.refuse(404, "not found")
end

local function counted(post)
  post.author.posts = post.author.posts + 1
  return post
end

gem.route("GET", "/posts/:id", function(request)
  return found(Posts:get(request:int "id")), "author"
end)

gem.route("GET", "/slugs/:slug", function(request)
  return found(Posts:where("slug", request:string "slug"):first()), "author"
end)

gem.route("GET", "/users/:id", function(request)
  return found(Users:get(request:int "id"))
end)

gem.route("GET", "/tags/:tag", function(request)
  local list = {}
  for post in Posts:where("tag", request:string "tag"):order("id desc"):limit(20):each() do
    list[#list + 1] = { id = post.id, title = post.title, author = post.author.name }
  end
  return list
end)

gem.route("POST", "/posts", function(request)
  local form, author = request.params, found(Users:get(request:int "author"))
  local post = Posts:create(counted {
    title = form.title, slug = form.slug, body = form.body, tag = form.tag, author = author,
  })
  return { id = post.id }
end)

gem.route("GET", "/sum", function()
  return { posts = Posts:count(), votes = Posts:sum "votes" }
end)

-- The generator asks for posts by the numbers from 1 on, so these are stored under those.
gem.route("POST", "/load", function(request)
  local first, last = Posts:count() + 1, Posts:count() + request:int "count"
  for id = first, last do
    local subject, user, tag = id * 48271 % 1000003, id * 7919 % 1000003 % USERS + 1, id % TAGS
    root.posts[id] = counted {
      title = ("On subject %d, by user %d in tag%d"):format(subject, user, tag),
      slug = ("subject-%d-%d"):format(subject, id), body = TEXT:sub(id % 45 + 1, id % 45 + 360), tag = "tag" .. tag,
      author = Users:get(user), votes = id % 100,
    }
  end
  return { id = last }
end)
