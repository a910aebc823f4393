-- Declared collections in the shell.
local test = require "gempool.test"
local equal, contains = test.equal, test.contains

local function case(name, body)
  test.case(name, body)
  gem.abort()
end

local function fails(part, f, ...)
  local ok, problem = pcall(f, ...)
  assert(not ok, "it did not fail with " .. part)
  contains(problem, part)
end

local function titles(records)
  local list = {}
  for i, record in ipairs(records) do list[i] = record.title end
  return table.concat(list, " ")
end

-- The first refers to one that is yet to be declared.
local Books = gem.collection("books", {
  fields = {
    title = "string",
    shelf = { "ref", to = "shelves", on_delete = "cascade", optional = true },
    tags = { "list", of = "string", min = 1, max = 3, default = { "new" } },
    pages = { "integer", default = 0 },
    state = { "enum", values = { "in", "out" }, default = "in" },
  },
  indexes = { "pages", "tags" },
})
local Shelves = gem.collection("shelves", { fields = { name = "string" } })
local top = Shelves:create { name = "top" }
for i, title in ipairs { "a", "b", "c", "d" } do
  Books:create { title = title, pages = i * 10, tags = { i % 2 == 0 and "even" or "odd", "all" },
    shelf = i < 3 and top or nil }
end
assert(gem.commit())

case("a query is not changed by those that are made from it", function()
  local wanted = { 10, 40 }
  local thick, ends = Books:where("pages", ">", 10), Books:where("pages", "in", wanted)
  wanted[1] = 20
  equal(titles(thick:order("pages desc"):offset(1):list()), "c b")
  equal(titles(thick:where("tags", "has", "even"):list()), "b d")
  equal({ titles(thick:list()), titles(ends:list()), thick:count(), thick:sum "pages" }, { "b c d", "a d", 3, 90 })
  equal({ thick:first().title, thick:limit(0):first(), Books:where("title", "z"):first() }, { "b" })
  equal(Books:group "tags",
    { { value = "all", count = 4 }, { value = "even", count = 2 }, { value = "odd", count = 2 } })
  contains(thick:explain(), "pages")
  equal({ tostring(Books), tostring(thick) }, { "the collection books", "a query of books" })
end)

case("nil matches nothing, and gem.missing what has no value", function()
  equal({ Books:where("shelf", nil):count(), Books:where("shelf", "~=", nil):count(),
    Books:where("shelf", "in", nil):count(), Books:where("shelf", "in", {}):count() }, { 0, 0, 0, 0 })
  equal(titles(Books:where("shelf", gem.missing):list()), "c d")
  equal(titles(Books:where("shelf", "~=", gem.missing):list()), "a b")
  equal(titles(Books:where("shelf", "in", Shelves:list()):list()), "a b")
  equal(titles(Books:where("title", "in", gem.root.books[Books:first().id].tags):list()), "")
  equal({ Books:get(nil), Books:get "x", Books:get {}, Books:get(top.id) }, {})
  equal(Shelves:get(tostring(top.id)), top)
end)

case("mistakes are told, with the name that was meant", function()
  fails("did you mean pages?", function() Books:where("page", 1):list() end)
  fails("did you mean title?", function() Books:create { titel = "x" } end)
  fails("did you mean title?", function() Books:create({}, { "titel" }) end)
  fails("did you mean books?", gem.collection, "book")
  fails("did you mean indexes?", gem.collection, "books", { fields = {}, indexs = {} })
  fails("did you mean optional?", gem.collection, "books", { fields = { title = { "string", optinal = true } } })
  fails("did you mean string?", gem.collection, "books", { fields = { title = "strng" } })
  fails("takes one string", gem.collection, "books", { fields = { a = "string" }, indexes = { { "a", "id" } } })
  fails("each field needs a name", gem.collection, "books", { fields = { "title" } })
  fails("run it, as with :list()", gem.json.encode, { books = Books:limit(2) })
  fails("with a colon", function() Books.where("pages", 1) end)
  fails("takes no account of a query", function() Books:where("pages", 10):delete(Books:first()) end)
  fails("not one of shelves", Books.delete, Books, top)
  equal(Books:first().pages, 10)
end)

case("a loop may commit, and skips what is deleted meanwhile", function()
  local Notes = gem.collection("notes", { fields = { n = "integer" }, indexes = { "n" } })
  for n = 1, 4 do Notes:create { n = n } end
  local seen = {}
  for note in Notes:order("n"):each() do
    seen[#seen + 1] = note.n
    if note.n == 1 then Notes:delete(Notes:where("n", 3):first()) end
    note.n = note.n + 10
    assert(gem.commit())
  end
  equal(seen, { 1, 2, 4 })
end)

case("a search takes any text, and gives snippets", function()
  local Texts = gem.collection("texts", { fields = { title = "string", body = "text" }, search = { "title", "body" } })
  local tea = Texts:create { title = "tea", body = "Green <b>teas</b>" }
  Texts:create { title = "coffee", body = "Black" }
  local found = Texts:search "green\0tea"
  equal({ titles(found:list()), Texts:search(nil):count(), Texts:search({}):count(), Texts:search("\255"):count() },
    { "tea", 0, 0, 0 })
  equal(found:snippet(tea, "body"), "<mark>Green</mark> &lt;b&gt;<mark>teas</mark>&lt;/b&gt;")
  equal(gem.snippet(tea, "title", "tea"), "<mark>tea</mark>")
end)

case("the table library goes through a list's checks", function()
  local book = Books:first()
  fails("tags has an element that", table.insert, book.tags, 1, 5)
  table.insert(book.tags, 1, "zero")
  fails("at most 3 elements", table.insert, book.tags, 1, "more")
  table.sort(book.tags)
  equal(gem.copy(book.tags), { "all", "odd", "zero" })
  equal({ table.remove(book.tags, 1), table.remove(book.tags) }, { "all", "zero" })
  fails("at least 1 element", table.remove, book.tags, 1)
  equal({ Books:where("tags", "has", "all"):count(), Books:where("tags", "has", "odd"):count() }, { 3, 2 })
end)

case("an update is whole or nothing, and a caught error has its fields", function()
  local book = Books:first()
  local _, problem = gem.try(Books.update, Books, book, { title = "z", pages = 1.5, state = "lost" })
  equal(problem.fields, { pages = "must be an integer", state = "must be one of in, out" })
  equal(book.title, "a")
  equal(Books:update(book, { title = "z", shelf = gem.json.null }), book)
  equal({ book.title, book.shelf }, { "z" })
  equal(select(2, gem.try(gem.raise, "ValidationError", "my own")).fields, {})
end)

case("a deleted record has its id, and says what it is", function()
  local book, id = Books:first(), top.id
  equal({ Shelves:delete(top), Shelves:delete(top), Books:count(), gem.find(gem.id(book)) }, { true, false, 2 })
  equal(gem.json.decode(gem.json.encode(top)), { id = id, deleted = true })
  contains(gem.inspect(top), "deleted = true")
  fails("has been deleted", function() return top.name end)
end)

case("declaring again changes the stored declaration, unless the records do not fit", function()
  local Pets = gem.collection("pets", { fields = { name = "string", age = "integer" } })
  local rex = Pets:create { name = "Rex", age = 3 }
  fails("commit or abort first", gem.collection, "pets", { fields = { name = "string" } })
  assert(gem.commit())
  fails("name must have at most 2", gem.collection, "pets", { fields = { name = { "string", max = 2 } } })
  equal(rex.age, 3)

  gem.collection("pets", { fields = { title = { "string", was = "name" }, legs = { "integer", default = 4 } } })
  local shown = gem.copy(rex)
  equal({ rex.title, rex.legs, shown.title, shown.name, shown.age }, { "Rex", 4, "Rex" })
  contains(gem.inspect(rex), 'title = "Rex"')
  assert(not gem.json.encode(rex):find "age")

  local other = gem.login()
  equal(other:collection "pets":first().title, "Rex")
  other:logout()
  equal({ gem.collection_of(rex), gem.drop_collection "pets", gem.collection_of(rex) }, { "pets", true })
end)

case("an index of a plain table may descend, ignore case, and go into lists and counters", function()
  gem.root.plain = { { name = "b", tags = { "x", "y" }, hits = gem.counter(2) },
    { name = "A", tags = { "y" }, hits = gem.counter(1) },
    named = { name = "C", tags = {}, hits = gem.counter(3) } }
  local function names(paths, options)
    local list = {}
    for _, each in gem.new_index(gem.root.plain, paths, paths):scan(options) do list[#list + 1] = each.name end
    return table.concat(list)
  end
  equal({ names("name nocase", { all = true }), names("name desc", { all = true }), names("tags[]", { equal = "y" }),
    names("hits desc", { all = true }) }, { "AbC", "bCA", "bA", "CbA" })
end)

case("the types for editors have every name, and no other", function()
  local folder = arg[0]:match "^(.*)tests/lua/" .. "types/"
  local function names_in(file, class, prefix)
    local text, names = assert(io.open(folder .. file)):read "a", {}
    local block = text:match("@class " .. class:gsub("%.", "%%.") .. "%f[\n:](.-)\n\n") or ""
    for name in block:gmatch "@field ([%w_]+)" do names[name] = true end
    for name in text:gmatch("\nfunction " .. (prefix or "none"):gsub("%.", "%%.") .. "%.([%w_]+)%(") do
      names[name] = true
    end
    return names
  end
  local function check(actual, ...)
    local left = {}
    for name in pairs(actual) do left[name] = true end
    for _, names in ipairs { ... } do
      for name in pairs(names) do left[name] = assert(actual[name], name .. " is not there") and nil end
    end
    equal(left, {})
  end
  local registry = debug.getregistry()
  check(gem, names_in("gempool.lua", "gempool", "gem"), { json = true })
  check(gem.json, names_in("gempool.lua", "gempool.Json", "gem.json"))
  check(select(2, debug.getupvalue(registry.request.__index, 1)), names_in("gempool.lua", "gempool.Request"))
  check(registry.query.__index, names_in("gempool.lua", "gempool.Query"), names_in("gempool.lua", "gempool.Collection"))
  check(test, names_in("gempool_test.lua", "none", "test"))
end)

case("what a query would otherwise ignore is refused, and a table given to a record is its list", function()
  local Tomes = gem.collection("tomes", {
    fields = { title = "string", tags = { "list", of = "string" }, more = { "list", of = "string" } },
  })
  local stored = {}
  gem.root.loose = stored
  table.insert(stored, "a")
  equal(#Tomes:create { title = "x", tags = stored }.tags, 1)
  for _, tags in ipairs { {}, { "a" } } do
    local book = Tomes:create { title = "x", tags = tags }
    table.insert(tags, "b")
    assert(book.tags[#book.tags] == "b")
  end
  local twice = { "a" }
  local first = Tomes:create { title = "x", tags = twice, more = twice }
  local second = Tomes:create { title = "y", tags = twice }
  table.insert(second.tags, "c")
  equal({ #first.tags, #first.more, #second.tags }, { 1, 1, 2 })
  fails("more arguments", Tomes.order, Tomes, "title", "desc")
  fails("more arguments", Tomes.count, Tomes, { title = "y" })
  fails("more arguments", Tomes.where, Tomes, "title", "=", "x", "title", "=", "y")
  fails("a comparison and a value apart", Tomes.where, Tomes, "title = ?", "x")
  fails("is no list", function() for _ in ipairs(Tomes) do error "looped" end end)
  fails("limit is required", function() Tomes:limit(nil):list() end)
  fails("size is required", Tomes.page, Tomes, nil)
end)
