-- Persistent objects as tables, in the shell.
local test = require "gempool.test"
local fails = require "fails"
local root, equal = gem.root, test.equal

local function case(name, body)
  test.case(name, function()
    gem.abort_all()
    for key in pairs(root) do root[key] = nil end
    assert(gem.commit())
    body()
  end)
end

-- What another session finds once this one has committed.
local function stored(key)
  assert(gem.commit())
  local other <close> = gem.login()
  return gem.copy(other.root[key])
end

case("a table's shape chooses its kind", function()
  root.kinds = { { 1, 2 }, { a = 1 }, {}, { 1, a = 1 }, { [2] = 1 }, gem.array(), gem.dict { a = 1 } }
  local kinds = {}
  for i, each in ipairs(root.kinds) do kinds[i] = gem.kind(each) end
  equal(kinds, { "array", "object", "dict", "dict", "dict", "array", "dict" })
end)

case("a table becomes persistent in place, with its sharing and its cycles", function()
  local shared = { n = 1 }
  local outer = { left = shared, right = { shared } }
  outer.self = outer
  root.outer = outer
  shared.n = 2
  assert(rawequal(root.outer, outer) and rawequal(outer.left, shared) and outer.right[1] == shared)
  local copy = stored "outer"
  assert(copy.self == copy and copy.left == copy.right[1] and copy.left.n == 2)
  shared.n = 3
  equal(stored("outer").left.n, 3)
end)

case("one object is one value, through collections of garbage", function()
  root.one = { 1 }
  local seen = { [root.one] = true }
  gem.commit()
  collectgarbage()
  assert(seen[root.one] and seen[gem.find(gem.id(root.one))])
end)

case("values keep their types and their bytes", function()
  local every = {}
  for byte = 0, 255 do every[#every + 1] = string.char(byte) end
  local values = { math.maxinteger, math.mininteger, 3.0, -math.huge, false, "", "a\0b", table.concat(every), "é" }
  root.values = gem.copy(values)
  local back = stored "values"
  equal(back, values)
  equal({ math.type(back[1]), math.type(back[3]) }, { "integer", "float" })
end)

case("keys are integers or strings, which differ, and come in order", function()
  root.d = gem.dict()
  local d = root.d
  d["7"], d[7], d[-1], d.a, d[2.0] = "text", "number", 0, 0, 0
  equal({ d[7], d["7"], #d, d[true], d[1.5], d["\255"], d[("x"):rep(2000)] }, { "number", "text", 5 })
  local keys = {}
  for key in pairs(d) do keys[#keys + 1] = key end
  equal(keys, { -1, 2, 7, "7", "a" })
  fails("integer or a string", function() d[1.5] = 1 end)
  fails("UTF-8", function() d["\255"] = 1 end)
end)

case("the table library works on arrays", function()
  root.list = gem.array { 5, 3, 9 }
  local list = root.list
  table.insert(list, 1, 7)
  table.insert(list, 1)
  equal(table.remove(list, 2), 5)
  table.sort(list)
  equal({ table.concat(list, " "), #list, list[0], list[5], list.n }, { "1 3 7 9", 4 })
  fails("from 1 to 5, not 6", function() list[6] = 1 end)
  while table.remove(list) do end
  equal(stored "list", {})
end)

case("an array that is cleared from the front ends up empty", function()
  root.list = { 1, 2, 3, 4 }
  local list = root.list
  list[3], list[2] = nil, nil
  equal({ table.remove(list), #list }, { 4, 1 })
  table.move({ 5, 6 }, 1, 2, 2, list)
  for i = 1, #list do list[i] = nil end
  list[#list + 1] = "first"
  equal(stored "list", { "first" })
end)

case("next and the raw functions see through a proxy", function()
  for _, contents in ipairs { { a = 1, b = 2, c = 3 }, gem.dict { 1, 2, x = 3 } } do
    root.t = contents
    rawset(contents, "z", 4)
    equal({ rawget(contents, "z"), rawlen(contents), stored("t").z }, { 4, #contents, 4 })
    equal(#contents, gem.kind(contents) == "dict" and 4 or 0)
    local sum = 0
    for key, value in next, contents do sum, contents[key] = sum + value, nil end
    equal({ sum, next(contents) }, { 10 })
  end
end)

case("what cannot persist is named by its path, and nothing changes", function()
  local config = { name = "x", hooks = { { ["on save"] = print } } }
  fails('a function, at config.hooks[1]["on save"]', function() root.config = config end)
  fails("a file, at out", function() root.out = io.stdout end)
  fails("a coroutine, at t[2]", function() root.t = { 1, coroutine.create(print) } end)
  fails("a table with a metatable, at t.inner", function() root.t = { inner = setmetatable({}, {}) } end)
  fails("neither an integer nor a string, at t", function() root.t = { [true] = 1 } end)
  equal({ root.config, gem.id(config), config.hooks[1]["on save"] }, { nil, nil, print })
end)

case("a long list is stored without recursion", function()
  local list
  for i = 1, 20000 do list = { value = i, next = list } end
  root.list = list
  equal(stored("list").next.value, 19999)
end)

case("classes attach by name, with their parents and metamethods", function()
  local Shape = gem.class "Shape"
  function Shape:describe() return "area " .. self:area() end
  function Shape.__lt(left, right) return left:area() < right:area() end
  local Square = gem.class("Square", Shape)
  function Square:area() return self.side ^ 2 // 1 | 0 end
  root.shapes = { Square { side = 3 }, setmetatable({ side = 2 }, Square) }
  gem.commit()
  local other <close> = gem.login()
  local shapes = other.root.shapes
  table.sort(shapes)
  equal({ shapes[1]:describe(), gem.class_of(shapes[2]) }, { "area 4", "Square" })
  local count = 0
  for _ in gem.instances "Square" do count = count + 1 end
  equal(count, 2)
end)

case("getmetatable gives a stored table's class, or nil", function()
  local Shape = gem.class "Shape"
  root.shapes = { Shape {}, { 1 }, { a = 1 } }
  assert(getmetatable(root.shapes[1]) == Shape)
  assert(getmetatable(root.shapes[2]) == nil and getmetatable(root.shapes[3]) == nil)
  assert(getmetatable("").__index == string and getmetatable(setmetatable({}, { __metatable = 7 })) == 7)
end)

case("an abort makes tables plain again", function()
  local Note = gem.class "Note"
  local note = Note { text = "kept", tags = { "a" } }
  root.note = note
  note.text = "undone"
  gem.abort()
  equal({ gem.id(note), note.text, note.tags[1], getmetatable(note) == Note }, { nil, "kept", "a", true })
  root.note = note
  note.tags[2] = "b"
  equal(stored "note", { text = "kept", tags = { "a", "b" } })
end)

case("so does a commit that does not reach them", function()
  local loose = { n = 1, inner = { 1 } }
  root.loose = loose
  loose.n, loose.inner[2] = 2, 2
  root.loose = nil
  assert(gem.commit())
  equal({ gem.id(loose), loose }, { nil, { n = 2, inner = { 1, 2 } } })
  root.loose = loose
  gem.begin_nested()
  root.loose = nil
  assert(gem.commit_all())
  equal({ gem.id(loose), loose.n }, { nil, 2 })
end)

case("a nested abort undoes only its own", function()
  local outer, merged, inner = { 1 }, { 2 }, { 3 }
  root.outer = outer
  equal(gem.nested(function() root.merged = merged return "result" end), "result")
  local problem = {}
  equal({ pcall(gem.nested, function() root.inner = inner error(problem) end) }, { false, problem })
  assert(gem.id(outer) and gem.id(merged) and not gem.id(inner) and inner[1] == 3 and gem.level() == 1)
  gem.abort()
  assert(not gem.id(merged) and merged[1] == 2)
end)

case("a store that is refused leaves its table plain", function()
  root.users = gem.dict { { name = "ann" } }
  gem.new_index(root.users, "by name", "name", { unique = true })
  local twin = { name = "ann" }
  local ok, exception = gem.try(function() root.users[2] = twin end)
  equal({ ok, exception.class, gem.id(twin), twin.name }, { false, "DuplicateKey", nil, "ann" })
end)

case("storing a table in the middle of its own loop is an error, except for a sequence", function()
  local list, sum = { 1, 2, 3 }, 0
  for _, n in pairs(list) do root.list, sum = list, sum + n end
  equal(sum, 6)
  local record = { a = 1, b = 2 }
  fails("while pairs", function() for _ in pairs(record) do root.record = record end end)
end)

case("scans narrow, reverse and resume, over dicts and indexes", function()
  root.staff = gem.dict()
  for i = 1, 6 do root.staff[i] = { team = i % 2 == 0 and "even" or "odd", pay = 10 * i } end
  local function keys(collection, options)
    local found, last = {}, nil
    for key, _, place in gem.scan(collection, options) do found[#found + 1], last = key, place end
    return found, last
  end
  local index = gem.new_index(root.staff, "by pay", "team, pay")
  equal(keys(root.staff, { after = 2, to = 4, reverse = true }), { 4, 3 })
  equal(keys(index, { equal = "even", from = 30 }), { 4, 6 })
  equal(keys(index, { equal = { "odd", 30 } }), { 3 })
  equal(keys({ "a", "b", "c" }, { from = 2 }), { 2, 3 })
  local first, place = keys(root.staff, { limit = 4, places = true })
  equal({ first, (keys(root.staff, { resume = place })) }, { { 1, 2, 3, 4 }, { 5, 6 } })
  equal(index:find("odd").pay, 10)
  fails("there is no option form", keys, root.staff, { form = 1 })
end)

case("loops that are left early, and strings that were read, take no space", function()
  root.texts = gem.array()
  for i = 1, 300 do root.texts[i] = ("x"):rep(10000) end
  gem.commit()
  local size = gem.option "space_size"
  gem.option("space_size", 1 << 20)
  local total = 0
  for _, text in ipairs(root.texts) do total = total + #text end
  for _ = 1, 3000 do
    for _, text in pairs(root.texts) do
      if text then break end
    end
  end
  gem.option("space_size", size)
  equal(total, 3000000)
end)

case("counters, queues and bags have methods", function()
  root.stock, root.queue, root.bag = gem.counter(5), gem.queue(), gem.bag()
  equal({ root.stock:take(4), root.stock:take(2), root.stock:value() }, { true, false, 1 })
  fails("read it with :value()", function() return 0 < root.stock end)
  fails("change it with :add(n)", function() root.stock = root.stock + 1 end)
  local job = { name = "first" }
  root.queue:add(job)
  root.queue:add "second"
  for _, element in ipairs { "a", "b", "a" } do root.bag:add(element) end
  gem.commit()
  equal({ #root.queue, root.queue:take() == job, root.queue:peek() }, { 2, true, "second" })
  equal({ root.bag:count "a", root.bag:remove "b", root.bag:remove "b", #root.bag }, { 2, true, false, 2 })
  fails("methods add, peek, take", function() return root.queue.pop end)
end)

case("sessions have their own views, and a conflict says where", function()
  root.account = { balance = 0 }
  gem.commit()
  local other <close> = gem.login { isolation = "serializable" }
  other.root.account.balance = 1
  root.account.balance = 2
  assert(other:commit())
  local committed, conflicts = gem.commit()
  equal({ committed, conflicts.result, conflicts[1].kind }, { false, "failure", "Write-Write" })
  assert(conflicts[1].object == root.account)
  gem.abort()
  equal(root.account.balance, 1)
  other:transact(function() gem.root.account.balance = 3 end)
  equal(root.account.balance, 1)
end)

case("a write goes to its object's session, inside another session's function too", function()
  local other <close> = gem.login()
  assert(other:try(function() root.mine = 1 end))
  equal({ root.mine, other.root.mine }, { 1 })
end)

case("write skew passes under snapshot isolation only", function()
  for isolation, passes in pairs { snapshot = true, serializable = false } do
    gem.transact(function() root.x, root.y = 1, 1 end)
    local one <close> = gem.login { isolation = isolation }
    local two <close> = gem.login { isolation = isolation }
    one.root.x, two.root.y = one.root.y - 1, two.root.x - 1
    assert(one:commit())
    equal(two:commit(), passes)
    gem.abort()
  end
end)

case("locks and events belong to their sessions", function()
  root.door = { open = false }
  gem.commit()
  local other <close> = gem.login()
  equal({ other:lock(root.door) }, { true, "granted" })
  equal({ gem.lock(root.door, "read", 10) }, { false, "timed out" })
  equal({ gem.own_lock(root.door), gem.any_lock(root.door) }, { nil, "write" })
  equal(gem.lock_owners(root.door), { other:session_number() })
  gem.watch(root.door)
  other.root.door.open = true
  assert(other:commit_and_unlock())
  assert(gem.events(30000)[1].changed == root.door)
  assert(gem.is_watched(root.door) and not other:is_watched(root.door))
  gem.unwatch_all()
  assert(not gem.is_watched(root.door))
  assert(other:send_signal(gem.session_number(), 7, "hello"))
  equal(gem.events(30000), { { sender = other:session_number(), number = 7, text = "hello" } })
end)

case("a release set takes a collection's elements, and can be emptied", function()
  root.seats = { { row = 1 }, { row = 2 } }
  gem.commit()
  assert(gem.lock_elements(root.seats))
  gem.release_elements(root.seats, "commit or abort")
  gem.clear_release_set "commit"
  equal(gem.release(root.seats[2]), "commit or abort")
  gem.clear_release_set "commit or abort"
  gem.abort()
  equal(#gem.own_locks(), 2)
  gem.release_elements(root.seats, "commit")
  gem.abort()
  equal(#gem.own_locks(), 2)
  gem.commit()
  equal(gem.own_locks(), {})
end)

case("a session can signal itself", function()
  assert(gem.send_signal(gem.session_number(), 15, "to me"))
  equal(gem.events(30000), { { sender = gem.session_number(), number = 15, text = "to me" } })
end)

case("another's lock does not refuse a commit that only read its object, but a dirty one does", function()
  root.door, root.log = { open = false }, { n = 0 }
  gem.commit()
  local other <close> = gem.login()
  assert(other:lock(root.door))
  gem.read_strongly(root.door)
  root.log.n = 1
  assert(gem.commit())
  other.root.door.open = true
  assert(other:commit_and_unlock())
  equal({ gem.lock(root.door) }, { true, "dirty" })
  root.log.n = 2
  local committed, conflicts = gem.commit()
  equal({ committed, conflicts[1].kind, conflicts[1].object == root.door }, { false, "Read-Write", true })
  gem.abort()
  assert(gem.commit_and_unlock())
end)

case("a continuation keeps its pages private until it commits", function()
  root.cart = gem.array()
  gem.commit()
  local wizard = gem.new_continuation "wizard"
  local function add(item) return function() root.cart[#root.cart + 1] = { item = item } return #root.cart end end
  local first = wizard:within(nil, add "tea")
  gem.commit()
  equal(select(2, wizard:within(first, add "milk")), 2)
  gem.commit()
  local dropped = { 1 }
  fails("no", wizard.within, wizard, nil, function() root.dropped = dropped error "no" end)
  equal({ #root.cart, gem.id(dropped) }, { 0 })
  assert(gem.find_continuation("wizard"):commit(first))
  equal(stored "cart", { { item = "tea" } })
end)

case("JSON follows only the slots that are named, and reads what it writes", function()
  root.ann = { name = "ann", secret = { 1 } }
  root.order = { total = 1.5, customer = root.ann }
  equal(gem.json.encode { order = root.order, none = gem.json.null }, '{"none":null,"order":{"total":1.5}}')
  equal(gem.json.encode(root.order, "customer"), '{"customer":{"name":"ann"},"total":1.5}')
  local text = '{"a":[],"b":{},"c":[9223372036854775807,null,"\\u0000é"]}'
  equal(gem.json.encode(gem.json.decode(text)), text)
  fails("JsonError: line 1", gem.json.decode, "{")
  local cycle = {}
  cycle[1] = cycle
  fails("contains itself", gem.json.encode, cycle)
end)

case("the log takes entries, and gives them back", function()
  gem.log("info", "a label", { answer = 42 }, "mine")
  gem.log_flush()
  gem.abort()
  local entry = gem.log_before()
  while entry.tag ~= "mine" do entry = gem.log_before(entry.id) end
  equal({ entry.label, entry.priority }, { "a label", "info" })
  test.contains(gem.json.encode(entry), '"answer":42')
end)

case("printing is bounded, marks cycles and escapes control characters", function()
  root.big = gem.array()
  for i = 1, 1000 do root.big[i] = { text = ("\27[2J"):rep(100), list = root.big } end
  local text = gem.inspect(root.big)
  test.contains(text, "... 980 more")
  test.contains(text, "<cycle: Array #")
  test.contains(text, "(400 bytes)")
  assert(#text < 20000 and not text:find "\27")
end)

case("random changes leave a persistent table equal to a plain one", function()
  math.randomseed(20261225)
  local model, dict = {}, {}
  root.dict = dict
  gem.commit()
  local committed = {}
  for _ = 1, 1500 do
    local choice, key = math.random(40), math.random(2) == 1 and math.random(-5, 20) or "k" .. math.random(20)
    if choice == 1 then
      assert(gem.commit())
      committed = gem.copy(model)
    elseif choice == 2 then
      gem.abort()
      model = gem.copy(committed)
    elseif choice < 12 then
      model[key], dict[key] = nil, nil
    elseif choice < 22 and type(model[key]) == "table" then
      table.insert(model[key], choice)
      table.insert(dict[key], choice)
    else
      local value = choice % 2 == 0 and { choice } or string.char(choice * 6)
      model[key], dict[key] = gem.copy(value), value
    end
    equal(dict[key], model[key])
  end
  equal(stored "dict", model)
end)
