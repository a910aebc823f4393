-- The forum of bench/run-forum: posts by id, by tag and by slug, and their authors.
-- bench/peers has the same for Tarantool and for PHP, and bench/generator/forum.c knows what each reply must say.
local gem = require "gempool"

local USERS, TAGS = 5000, 50
local TEXT = ("The quick brown fox jumps over the lazy dog. "):rep(10)

local root = gem.root
local User = gem.class "User"
local Post = gem.class "Post"

gem.migration("create the forum", function()
  root.users, root.posts, root.last_id = gem.dict(), gem.dict(), 0
  gem.new_index(root.posts, "by tag", "tag, id")
  gem.new_index(root.posts, "by slug", "slug", { unique = true })
  for id = 1, USERS do root.users[id] = User { id = id, name = "user " .. id, posts = 0 } end
end)

local function found(object)
  return object or gem.refuse(404, "not found")
end

-- The votes follow from the id, so that their sum can be checked.
local function add_post(title, slug, body, tag, author)
  local id = root.last_id + 1
  root.last_id = id
  root.posts[id] = Post {
    id = id, title = title, slug = slug, body = body, tag = tag, author = author, time = os.time(), votes = id % 100,
  }
  author.posts = author.posts + 1
  return id
end

gem.route("GET", "/posts/:id", function(request)
  return found(root.posts[request:int "id"]), "author"
end)

gem.route("GET", "/slugs/:slug", function(request)
  return found(gem.index(root.posts, "by slug"):find(request:string "slug")), "author"
end)

gem.route("GET", "/users/:id", function(request)
  return found(root.users[request:int "id"])
end)

gem.route("GET", "/tags/:tag", function(request)
  local list = {}
  for _, post in gem.index(root.posts, "by tag"):scan { equal = request:string "tag", reverse = true, limit = 20 } do
    list[#list + 1] = { id = post.id, title = post.title, author = post.author.name }
  end
  return list
end)

gem.route("POST", "/posts", function(request)
  local form, author = request.params, found(root.users[request:int "author"])
  return { id = add_post(form.title, form.slug, form.body, form.tag, author) }
end)

gem.route("GET", "/sum", function()
  local posts, votes = 0, 0
  for _, post in pairs(root.posts) do
    posts, votes = posts + 1, votes + post.votes
  end
  return { posts = posts, votes = votes }
end)

gem.route("POST", "/load", function(request)
  local first = root.last_id + 1
  for id = first, first + request:int "count" - 1 do
    local subject, user, tag = id * 48271 % 1000003, id * 7919 % 1000003 % USERS + 1, id % TAGS
    add_post(("On subject %d, by user %d in tag%d"):format(subject, user, tag), ("subject-%d-%d"):format(subject, id),
      TEXT:sub(id % 45 + 1, id % 45 + 360), "tag" .. tag, root.users[user])
  end
  return { id = root.last_id }
end)
