-- bench/forum.lua in Tarantool. Usage: tarantool-forum.lua FOLDER PORT
local json = require "json"
local serve = dofile(arg[0]:match ".*/" .. "serve.lua")

local USERS, TAGS = 5000, 50
local TEXT = ("The quick brown fox jumps over the lazy dog. "):rep(10)
local ID, TITLE, SLUG, TAG, AUTHOR, VOTES = 1, 2, 3, 5, 6, 8
local NAME, POSTS = 2, 3

-- memtx_memory is only a limit: memory is taken as the data grows.
box.cfg { work_dir = arg[1], wal_mode = "fsync", log = "tarantool.log", memtx_memory = 2 ^ 32 }

box.once("create the forum", function()
  for _, name in ipairs { "users", "posts", "last_id" } do box.schema.space.create(name):create_index "id" end
  box.space.posts:create_index("tag", { parts = { TAG, "string", ID, "unsigned" } })
  box.space.posts:create_index("slug", { parts = { SLUG, "string" } })
  box.atomic(function()
    for id = 1, USERS do box.space.users:insert { id, "user " .. id, 0 } end
    box.space.last_id:insert { 1, 0 }
  end)
end)

local users, posts, last_id = box.space.users, box.space.posts, box.space.last_id

local function add_post(title, slug, body, tag, author)
  local id = last_id:update(1, { { "+", 2, 1 } })[2]
  posts:insert { id, title, slug, body, tag, author, os.time(), id % 100 }
  assert(users:update(author, { { "+", POSTS, 1 } }))
  return id
end

local function user_reply(user)
  return user and { id = user[ID], name = user[NAME], posts = user[POSTS] }
end

local function post_reply(post)
  if post == nil then return end

  local id, title, slug, body, tag, author, time, votes = post:unpack()
  return {
    id = id, title = title, slug = slug, body = body, tag = tag, author = user_reply(users:get(author)), time = time,
    votes = votes,
  }
end

local function unescape(hex)
  return string.char(tonumber(hex, 16))
end

local function parse(form)
  local fields = {}
  for name, value in form:gmatch "([^&=]+)=([^&]*)" do
    fields[name] = value:gsub("%+", " "):gsub("%%(%x%x)", unescape)
  end
  return fields
end

local routes = {}

routes["GET /posts"] = function(id) return post_reply(posts:get(tonumber(id))) end
routes["GET /slugs"] = function(slug) return post_reply(posts.index.slug:get(slug)) end
routes["GET /users"] = function(id) return user_reply(users:get(tonumber(id))) end

routes["GET /tags"] = function(tag)
  local list = {}
  for i, post in ipairs(posts.index.tag:select(tag, { iterator = "REQ", limit = 20 })) do
    list[i] = { id = post[ID], title = post[TITLE], author = users:get(post[AUTHOR])[NAME] }
  end
  return list
end

routes["POST /posts"] = function(_, text)
  local form = parse(text)
  return { id = box.atomic(add_post, form.title, form.slug, form.body, form.tag, tonumber(form.author)) }
end

routes["GET /sum"] = function()
  local count, votes = 0, 0
  for _, post in posts:pairs() do
    count, votes = count + 1, votes + post[VOTES]
  end
  return { posts = count, votes = votes }
end

routes["POST /load"] = function(_, text)
  local first = last_id:get(1)[2] + 1
  local last = first + tonumber(parse(text).count) - 1
  box.atomic(function()
    for id = first, last do
      local subject, user, tag = id * 48271 % 1000003, id * 7919 % 1000003 % USERS + 1, id % TAGS
      add_post(("On subject %d, by user %d in tag%d"):format(subject, user, tag), ("subject-%d-%d"):format(subject, id),
        TEXT:sub(id % 45 + 1, id % 45 + 360), "tag" .. tag, user)
    end
  end)
  return { id = last }
end

serve(tonumber(arg[2]), function(request, form)
  local route, rest = request:match "^(%u+ /%l*)/?(.*)"
  local reply = routes[route] and routes[route](rest, form)
  return reply and json.encode(reply)
end)
