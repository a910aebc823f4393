-- Tasks as Lua sees them: saved results, chosen ids and lists.
local test = require "gempool.test"
local equal, contains = test.equal, test.contains

local function start()
  local app = test.start "worker.lua"
  app:look().notes = app:home() .. "/notes"
  assert(gem.commit())
  return app, function()
    local file <close> = assert(io.open(app:home() .. "/notes"))
    return file:read "a"
  end
end

local function submit(kind, argument, id)
  return gem.submit(kind, argument, { application = "worker", id = id })
end

local function list(state)
  return gem.list_tasks("idle", state, "worker")
end

test.case("a later attempt is given what the forked step returned", function()
  local app, notes = start()
  local order = { result = "table" }
  local tasks = { submit("charge", order), submit("charge", { result = "none" }), submit("charge", { result = "no" }) }
  assert(gem.commit())
  equal(app:run_tasks(), 3)
  app:advance_clock(2000)
  equal(app:run_tasks(), 3)
  app:look()
  equal(notes(), ("charged\n"):rep(3))

  local receipt = gem.task_info(tasks[1]).result
  equal({ receipt.number, receipt.lines[1], receipt.lines[2] }, { 7, "tea", "\255" })
  assert(receipt.itself == receipt and receipt.order == order)
  equal({ gem.task_info(tasks[2]).result, gem.task_info(tasks[3]).result }, { "nil", "false" })
end)

test.case("every attempt is given frozen plain tables, and the same persistent objects", function()
  local app, notes = start()
  gem.root.order = { item = "tea" }
  local task = submit("describe", gem.root.order)
  assert(gem.commit())
  app:run_tasks()
  app:advance_clock(2000)
  app:run_tasks()
  app:look()
  equal(notes(), ('{"access_token":"abc","list":[1,null,[]]}\nfalse\n'):rep(2))
  equal(gem.task_info(task).state, "done")
end)

test.case("a repeated submit is compared with the argument as it was submitted", function()
  local app = start()
  gem.root.ann = { name = "ann" }
  local task = submit("stamp", { to = { name = "bob" }, from = gem.root.ann }, "letter")
  assert(gem.commit())
  app:run_tasks()
  local ann = app:look().ann
  local letter = gem.task_info(task).argument
  assert(letter.sent)
  for _, same in ipairs { { to = { name = "bob" }, from = ann }, { to = letter.to, from = ann }, letter } do
    assert(submit("stamp", same, "letter") == task)
  end
  contains(select(2, pcall(submit, "stamp", { to = {}, from = ann, sent = true }, "letter")), "another argument")

  task.submitted = nil -- as format 1 has it
  assert(submit("stamp", "anything", "letter") == task)
end)

test.case("a result that cannot be stored still reaches the handler, in one attempt", function()
  local app, notes = start()
  local failed = submit("charge", { result = "code" })
  assert(gem.commit())
  app:run_tasks()
  app:look().mended = true
  local done = submit("charge", { result = "code" })
  assert(gem.commit())
  app:run_tasks()
  app:look()
  equal({ gem.task_info(failed).state, gem.task_info(done).result, notes() }, { "failed", 7, "charged\ncharged\n" })
  contains(app:log(), "cannot store a function, at number")
end)

test.case("a new stone reruns a forked step's transaction, and not the step", function()
  local app, notes = start()
  local pid <close> = assert(io.open(app:home() .. "/run/stone.pid"))
  local task = submit("outlive", pid:read "n")
  assert(gem.commit())
  app:release_tasks()
  repeat until pcall(function() gem.abort(); gem.wait_for_tasks({ task }, 30000) end)
  equal({ gem.task_info(task).result, app:look().entry.text, notes() }, { 2, "tea", "charged\n" })
end)

test.case("an id in use gives the earlier task and says so, unless the argument differs", function()
  start()
  local function order(item, user)
    local new = { items = { item }, user = user }
    new.itself = new
    return new
  end
  gem.root.ann, gem.root.twin = { name = "ann" }, { name = "ann" }
  local first = table.pack(submit("idle", order("tea", gem.root.ann), "order 7"))
  assert(first.n == 1 and gem.commit())

  local again, existed = submit("idle", order("tea", gem.root.ann), "order 7")
  assert(again == first[1] and existed == true)
  for _, other in ipairs { order("ale", gem.root.ann), order("tea", gem.root.twin), order "tea", "tea" } do
    contains(select(2, pcall(submit, "idle", other, "order 7")), "a task with another argument")
  end
  submit("idle", 1, "order 8")
  equal({ gem.wait_for_tasks({ submit("idle", 1, "order 8") }, 0) }, { false, "timed out" })
end)

test.case("a list of tasks is a list, however long", function()
  local app = start()
  equal(app:get("/idle").body, "[]")
  for _, count in ipairs { 2, 10500 } do
    for n = 1, count do submit("idle", n) end
    assert(gem.commit())

    local tasks, visited, paired = list "queued", 0, 0
    equal({ #tasks, tasks[0], tasks[count + 1] }, { count })
    for position, task in ipairs(tasks) do
      visited = visited + 1
      assert(gem.task_info(task).argument == position and gem.cancel_task(task))
      assert(position % 4000 ~= 0 or gem.commit())
    end
    for position, task in pairs(tasks) do paired = paired + (tasks[position] == task and 1 or 0) end
    equal({ visited, paired, #list "queued" }, { count, count, 0 })
    equal({ gem.wait_for_tasks(tasks, 30000) }, { false, "failed" })
  end
end)
