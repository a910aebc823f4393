-- What stored tables, replies and indexes do with ordinary data, in the shell.
local test = require "gempool.test"
local fails = require "fails"
local root, equal, json = gem.root, test.equal, gem.json.encode

local function case(name, body)
  test.case(name, function()
    gem.abort_all()
    for key in pairs(root) do root[key] = nil end
    assert(gem.commit())
    body()
    assert(gem.commit())
  end)
end

local function keys(collection, ...)
  local found = {}
  for key in gem.scan(collection, ...) do found[#found + 1] = key end
  return found
end

case("inserting never overwrites an element, in a table or a dict", function()
  root.empty, root.dict, root.list = {}, gem.dict(), { "first" }
  table.remove(root.list)
  for _, t in ipairs { root.empty, root.dict, root.list, gem.dict() } do
    for _, name in ipairs { "ann", "bob", "cy" } do table.insert(t, name) end
    t[1] = nil
    assert(gem.commit())
    table.insert(t, "dee")
    equal(json(t), '{"2":"bob","3":"cy","4":"dee"}')
  end
  equal({ #root.empty, #root.list, #root.dict, gem.size(root.empty) }, { 4, 4, 3, 3 })
  fails("cannot be shifted", table.insert, root.dict, 1, "eve")
  fails("cannot be shifted", table.remove, root.dict)
end)

local function shuffled(size)
  local list = {}
  for i = 1, size do list[i] = i * 7919 % 1009 end
  return list
end

case("a long list is shifted as a plain one is, with its parts", function()
  local plain = shuffled(700)
  root.list = shuffled(700)
  assert(gem.commit())
  for _, list in ipairs { plain, root.list } do
    table.insert(list, 1, { name = "first" })
    table.insert(list, 350, ("long"):rep(20000))
    table.insert(list, #list, 1.0)
    table.insert(list, 2, table.remove(list, 1))
    equal(table.remove(list, 1), 7919 % 1009)
    table.remove(list, #list)
    fails("out of bounds", table.insert, list, #list + 2, 0)
    fails("out of bounds", table.remove, list, 0)
  end
  fails("cannot store a function", table.insert, root.list, 1, print)
  assert(gem.commit())
  equal(json(root, "list"), json { list = plain })
end)

case("a sort leaves a stored list as it does a plain one, even if its order fails", function()
  for _, limit in ipairs { 0, 40, 300, math.huge } do
    local plain, outcomes = shuffled(100), {}
    root.list = shuffled(100)
    for i, list in ipairs { plain, root.list } do
      local calls = 0
      outcomes[i] = { pcall(table.sort, list, function(left, right)
        calls = calls + 1
        return calls > limit and error { calls } or left > right
      end) }
    end
    equal(outcomes[2], outcomes[1])
    equal(gem.copy(root.list), plain)
  end
  root.list = { 1.0, 0.0, 1, -0.0, 1.0, 0, -1 }
  local plain = gem.copy(root.list)
  table.sort(root.list)
  table.sort(plain)
  equal(json(root.list), json(plain))
  fails("invalid order function", table.sort, root.list, function() return true end)
  fails("bad argument #2", table.sort, root.list, "descending")
  root.list = { 2, "one", 3 }
  fails("attempt to compare", table.sort, root.list)
end)

case("a sort writes only what it moves, and a failed one that is closed later undoes nothing", function()
  root.list = { 1, 2, 3, 4, 5, 6, 7, 8, 9 }
  assert(gem.commit())
  local other <close> = gem.login()
  table.sort(root.list)
  other.root.list[9] = 0
  assert(other:commit() and gem.commit())
  local calls, sorting = 0, coroutine.create(table.sort)
  assert(not coroutine.resume(sorting, root.list, function(left, right)
    calls = calls + 1
    return assert(calls < 6) and left < right
  end))
  root.list[1], root.list[9] = "first", "last"
  coroutine.close(sorting)
  equal({ root.list[1], root.list[9] }, { "first", "last" })
end)

case("storing a table leaves its length as it was", function()
  for _, t in ipairs { { 1, nil, 3 }, { [5] = 1 }, { 1, 2, [100] = 3 }, { a = 1 }, gem.class "Note" { a = 1 } } do
    local length = #t
    root.t = t
    assert(gem.commit())
    equal(#t, length)
  end
end)

case("writers of different keys of a table that began empty do not conflict, and appenders do", function()
  root.t = {}
  assert(gem.commit())
  local other <close> = gem.login { isolation = "serializable" }
  root.t[1], root.t.a, other.root.t[2], other.root.t.b = 1, 1, 2, 2
  assert(gem.commit() and other:commit())
  gem.abort()
  equal(#root.t, 2)
  table.insert(root.t, "mine")
  table.remove(other.root.t)
  assert(gem.commit())
  equal({ (other:commit()), #root.t }, { false, 3 })
  root.t = {}
  assert(gem.commit())
  other:abort()
  root.t[1], other.root.t[2] = 1, 2
  assert(gem.commit() and other:commit())
  gem.abort()
  table.insert(root.t, 3)
  table.remove(other.root.t)
  assert(gem.commit() and not other:commit())
end)

case("a change that alters how a table is stored conflicts with those that rested on the old way", function()
  for _, shape in ipairs { { 1, 2 }, { a = 1 } } do
    root.t = shape
    assert(gem.commit())
    local writer <close> = gem.login()
    local reader <close> = gem.login { isolation = "serializable" }
    writer.root.t[next(shape)] = "changed"
    reader.root.seen = reader.root.t[0] or "nothing"
    root.t[0] = "new"
    assert(gem.commit())
    equal({ (writer:commit()), (reader:commit()) }, { false, false })
  end
end)

case("a large table, list or instance costs a write for each key at most", function()
  local size = gem.option "space_size"
  local function filled(t, key_for)
    for i = 1, 40000 do t[key_for(i)] = i end
    return t
  end
  root.names = filled({}, function(i) return "key" .. i end)
  root.instance = filled(gem.class "Note" {}, tostring)
  root.list = filled({}, math.tointeger)
  root.grown = { first = 1 }
  filled(root.grown, tostring)
  assert(gem.commit())
  gem.option("space_size", 1 << 20)
  root.names.key7, root.grown["7"], root.list[7], root.list.name = 0, 0, nil, "list"
  assert(gem.commit())
  gem.option("space_size", size)
  equal({ root.names.key40000, root.instance["40000"], #root.list, root.list[8], gem.size(root.grown) },
    { 40000, 40000, 40000, 8, 40001 })
end)

case("a table of any shape can be scanned, indexed and locked", function()
  root.named, root.listed = { bo = { age = 2 }, al = { age = 9 }, cy = { age = 5 } }, { { age = 3 }, { age = 1 } }
  assert(gem.commit())
  equal(keys(root.named, { after = "al", reverse = true }), { "cy", "bo" })
  equal(keys(root.listed, { prefix = "a" }), {})
  assert(gem.lock_elements(root.named))
  equal(#gem.own_locks(), 3)
  gem.unlock_all()
  equal(gem.index(root.named, "age"), nil)
  equal(keys(gem.new_index(root.named, "age", "age")), { "bo", "cy", "al" })
  local index = gem.new_index(root.listed, "age", "age")
  table.insert(root.listed, 1, { age = 2 })
  equal(keys(index), { 3, 1, 2 })
end)

case("a reply has an object's parts, and no independent object unless it is named", function()
  root.users = { { name = "ann" } }
  local ann, Line = root.users[1], gem.class "Line"
  root.order = { by = ann, seen_by = { ann }, lines = { Line { sku = 1 } }, to = {}, likes = gem.counter(2) }
  root.order.to.city, root.order.to.host, root.order.tags = "Oslo", ann, gem.array { "a" }
  assert(gem.commit())
  equal(json(root.order), ('{"likes":2,"lines":[{"sku":1}],"seen_by":[{"ref":%d}],"tags":["a"],"to":{"city":"Oslo"}}')
    :format(gem.id(ann)))
  equal(json(root.order.to), '{"city":"Oslo"}')
  equal(gem.json.decode(json(root.order, "by", "seen_by")).seen_by, { { name = "ann" } })
  equal(json(root.order.seen_by), '[{"name":"ann"}]')
end)

case("a part that is moved goes with its new parent, and one that is shared or only sorted does not", function()
  root.cart, root.users = { lines = { { sku = 1 } } }, { { name = "bo" }, { name = "al" } }
  assert(gem.commit())
  root.order = { lines = root.cart.lines, by = root.users[1] }
  root.cart.lines = {}
  table.sort(root.users, function(left, right) return left.name < right.name end)
  assert(gem.commit())
  equal(json(root.order), '{"lines":[{"sku":1}]}')
  pcall(gem.nested, function() root.order.first, root.users = root.users[1], nil error "undone" end)
  root.order.first = root.users[1]
  assert(gem.commit())
  equal(json(root.order), '{"lines":[{"sku":1}]}')
end)

case("a table that its own parts refer back to belongs where it is stored", function()
  local ann = { email = "a@x", posts = {} }
  ann.posts[1] = { title = "t", author = ann }
  root.site = { name = "s" }
  root.site.owner = ann
  assert(gem.commit())
  equal(json(root.site), '{"name":"s","owner":{"email":"a@x","posts":[{"title":"t"}]}}')
  equal(json(ann.posts[1]), '{"title":"t"}')
end)

case("a move outlasts a look at the past, and a part of a table that is never stored moves on", function()
  root.cart = { lines = { 1 } }
  assert(gem.commit())
  local before = gem.timestamp()
  root.order, root.cart.lines = { lines = root.cart.lines }, nil
  gem.as_of(before, function() equal(json(root.cart), '{"lines":[1]}') end)
  assert(gem.commit())
  for _, item in gem.scan { { tags = { "a" } } } do root.order.item = item end
  assert(gem.commit())
  equal(json(root.order), '{"item":{"tags":["a"]},"lines":[1]}')
end)

case("shifting a list takes space for its elements, not for each step", function()
  root.list = {}
  for i = 1, 300 do root.list[i] = { n = i } end
  assert(gem.commit())
  local size = gem.option "space_size"
  gem.option("space_size", 1 << 20)
  gem.nested(function() while #root.list > 0 do gem.nested(function() table.remove(root.list, 1) end) end end)
  gem.option("space_size", size)
  equal(#root.list, 0)
end)

case("a loop over a table goes on when an abort changes how it is stored", function()
  root.t = { a = 1, b = 2, c = 3 }
  assert(gem.commit())
  gem.begin_nested()
  root.t[1] = 0
  local seen = {}
  for key in pairs(root.t) do
    seen[#seen + 1] = key
    if key == "a" then gem.abort() end
  end
  equal(seen, { 1, "a", "b", "c" })
end)

case("keys that are data are not taken for secrets, and a table of objects by name is a collection", function()
  root.words, root.users, root.by_email = gem.dict { token = 3, password = "kept back" }, {}, {}
  root.users.secret = { n = 1 }
  root.by_email.a = root.users.secret
  equal({ json(root.words), json(root.users), json(root.by_email) },
    { '{"token":3}', '{"secret":{"n":1}}', '{"a":{"n":1}}' })
end)

case("using a null as a table or a string says what it is", function()
  local tags = gem.json.decode('{"tags":null}').tags
  fails("compare it with gem.json.null", function() return tags[1] end)
  fails("compare it with gem.json.null", function() return "tags: " .. tags end)
end)

case("a copy keeps a class that is named Object", function()
  root.o = gem.class "Object" {}
  assert(getmetatable(gem.copy(root.o)) == gem.class "Object")
end)

case("a reply has no stored hash or secret unless it is named", function()
  local hash = gem.hash_password "sesame"
  local function user()
    return { name = "ann", login = hash, old = { hash }, oauth = { accessToken = "t", expires = 1 } }
  end
  equal(json { login = hash, token = "made for this reply" }, '{"token":"made for this reply"}')
  equal(json({ login = hash }, "login"), ('{"login":"%s"}'):format(hash))
  root.user = user()
  equal(json(root.user), '{"name":"ann","oauth":{"expires":1},"old":[]}')
  equal(json { gem.copy(root.user.oauth), gem.copy(gem.copy(root.user)).oauth }, '[{"expires":1},{"expires":1}]')
  equal(json(gem.copy(root.user.oauth), "accessToken"), '{"accessToken":"t","expires":1}')
  equal(gem.json.decode(json(root.user, "login", "old", "accessToken")), user())
  for name, value in pairs { password = "x", PASSWORD_HASH = "x", passwordhash = "x", reset_token = 123456, pwd = "x",
    client_secret = "x", secretAnswer = "x", ["x-api-token"] = "x", tokens = { "x" }, secrets = { a = 1 },
    apiKey = "x" } do
    root.t = { [name] = value }
    equal({ name, json(root.t), gem.json.decode(json(root.t, name))[name] ~= nil }, { name, "{}", true })
  end
  for name, value in pairs { secretary = "x", is_secret = true, token_count = 3, max_tokens = 5, author = "x",
    key = "x", ["Secret Santa"] = "x", ["secret-santa"] = "x", password_changed_at = 1, tokenizer = "x" } do
    root.t = { [name] = value }
    equal(gem.json.decode(json(root.t)), { [name] = value })
  end
end)

case("an index sees the fields of a record, however it was made", function()
  root.users = {}
  local users = root.users
  local email, city = gem.new_index(users, "email", "email", { unique = true }), gem.new_index(users, "city", "to.city")
  users[1], users[2], users[3] = {}, gem.json.decode '{"email":"b@x","to":{}}', gem.dict { email = "c@x" }
  users[4] = { email = "d@x" }
  assert(gem.commit())
  users[1].email, users[2].to.city, users[4][1] = "a@x", "Oslo", "no longer names alone"
  assert(gem.commit())
  assert(email:find "a@x" == users[1] and email:find "c@x" == users[3] and city:find "Oslo" == users[2])
  fails("DuplicateKey", function() users[4].email = "a@x" end)
  users[4].email = "e@x"
  gem.new_index(users[1], "own", "n")
  users[1].email, users[1].inner = nil, { n = 1 }
  equal({ keys(email), gem.index(users[1], "own"):find(1).n }, { { 1, 2, 3, 4 }, 1 })
  equal({ email:find "a@x", email:find "d@x" }, {})
end)

case("two sessions cannot give one unique value to records that began empty", function()
  root.users = { [1] = {}, [2] = {} }
  gem.new_index(root.users, "email", "email", { unique = true })
  assert(gem.commit())
  local other <close> = gem.login()
  root.users[1].email, other.root.users[2].email = "a@x", "a@x"
  assert(gem.commit() and not other:commit())
end)

case("a missing value matches nothing, or raises", function()
  root.users = gem.dict { { team = "a" }, { team = "a", token = "abc" }, { token = gem.json.null } }
  local token, both = gem.new_index(root.users, "token", "token"), gem.new_index(root.users, "both", "team, token")
  equal({ token:find(nil), token:find(gem.json.null), keys(token, { equal = gem.json.null }) }, { nil, nil, {} })
  for _, options in ipairs { { equal = nil }, { prefix = nil, limit = 5 }, { from = "a" } } do
    fails("neither equal nor prefix", keys, token, options)
  end
  fails("neither equal nor prefix", keys, token, nil)
  fails("its last may be nil", keys, both, { equal = { "a", nil } })
  equal(keys(both, { equal = { nil, "abc" } }), {})
  equal({ keys(token), keys(token, { all = true, reverse = true }) }, { { 1, 3, 2 }, { 2, 3, 1 } })
  equal({ keys(both, { equal = { "a" } }), keys(token, { prefix = "a" }) }, { { 1, 2 }, { 2 } })
  equal({ keys(token, { equal = gem.missing }), keys(both, { equal = { "a", gem.missing } }) }, { { 1, 3 }, { 1 } })
end)

case("an index path that cannot work is an error", function()
  root.posts = gem.dict { { created = 1, likes = gem.counter(), tags = { "a" }, none = {}, lines = { { sku = 1 } } } }
  for paths, complaint in pairs { ["-created"] = "for a direction",
    ["tags[1]"] = "each element of a list", ["tags.1"] = "look for 1 in a list", ["lower(title)"] = "call a function",
    ["created likes"] = "commas", tags = "holds a list", none = "holds a list",
    ["lines.sku"] = "look for sku in a list" } do
    fails(complaint, gem.new_index, root.posts, "i", paths)
    equal(gem.index(root.posts, "i"), nil)
  end
  root.users = { {} }
  local by_author = gem.new_index(root.posts, "i", "author, first name")
  fails("holds a list", function() root.posts[2] = { author = { "a", "b" } } end)
  root.posts[2] = { author = root.users[1] }
  assert(by_author:find(root.users[1]) == root.posts[2])
  root.team = { "a", "b" }
  root.posts[3] = { author = root.team, ["2024"] = 5 }
  assert(by_author:find(root.team) == gem.new_index(root.posts, "year", "2024"):find(5))
end)

case("instances are those that can be reached, with this transaction's changes", function()
  local Article = gem.class "Article"
  local function titles()
    local found = {}
    for article in gem.instances "Article" do found[#found + 1] = article.title end
    return found
  end
  root.articles = gem.dict { Article { title = "kept" }, Article { title = "deleted" } }
  root.articles[2].sequel = Article { title = "inside it" }
  gem.new_index(root.articles, "title", "title")
  gem.log("info", "seen", root.articles[2])
  assert(gem.commit())
  gem.log_flush()
  gem.abort()
  equal(titles(), { "kept", "deleted", "inside it" })
  root.articles[2], root.draft, root.dropped = nil, Article { title = "new" }, Article { title = "dropped" }
  root.dropped = nil
  equal(titles(), { "kept", "new" })
  assert(gem.commit())
  for article in gem.instances "Article" do
    article.title = article.title:upper()
    assert(gem.commit())
  end
  equal(titles(), { "KEPT", "NEW" })
end)
