-- The shell's help. It is a value that prints itself, so that it needs no parentheses.
local OVERVIEW = [[
This is Lua 5.4, logged in to the repository. Objects read and write like tables.

  gem.root                        the dict that everything persistent is reachable from
  gem.root.notes = { "first" }    a plain table becomes persistent in place
  gem.commit()                    keep the changes; the prompt has a * until then
  gem.abort()                     drop them, and see what others have committed
  exit, or Ctrl-D                 leave

More: help "objects", "collections", "show", "transactions", "sessions", "servers", "tasks" or "log".]]

local TOPICS = {
  objects = [[
  gem.array(), gem.dict()         a new sequence; a new map, ordered by integer or string keys
  gem.class(name)                 the class's table of methods; Class{...} makes an instance
  gem.counter(), gem.queue(), gem.bag()
  gem.id(object), gem.find(id)    an object's id, and the object with an id
  gem.kind(object), gem.class_of(object)
  gem.instances(class_name)       for object in gem.instances("Account") do ... end
  gem.scan(collection, options)   like pairs, with from, after, to, before, prefix, equal, all, reverse, limit
  gem.new_index(collection, name, paths), gem.index(collection, name), gem.drop_index(collection, name)
  gem.copy(value)                 a plain copy of all that it leads to
  gem.json.encode(value, ...), gem.json.decode(text)]],
  collections = [[
  gem.collections()               the stored declarations, by name
  Posts = gem.collection(name)    one of them; with a second argument, it is declared
  Posts:create(fields), Posts:get(id), Posts:update(record, fields), Posts:delete(record)
  Posts:where(field, op, value)   = ~= < <= > >= in has prefix
  :search(text), :order(fields), :limit(n), :offset(n)
  :list(), :each(), :first(), :page(size, cursor), :count(), :sum(field), :group(field), :explain(), :csv()
  gem.drop_collection(name)       end its declaration, and keep its records as plain objects]],
  show = [[
  gem.show(value, limits)         print it; gem.inspect gives the same as a string
  limits: depth (2), members of each object (20), bytes of each text (200), total members (300)

  gem.show(gem.root.accounts, { depth = 3, members = 100 })]],
  transactions = [[
  gem.commit()                    true; or false and the conflicts, and then only an abort goes on
  gem.abort(), gem.continue()     take a new view, dropping or keeping the changes
  gem.transact(f), gem.nested(f)  run f and commit; run f in a level that an error aborts alone
  gem.mode(name), gem.begin()     "automatic", "manual" or "transactionless"
  gem.option(name, value)         such as "isolation" or "space_size"
  gem.lock(object, kind, wait_ms), gem.unlock(object), gem.unlock_all()
  gem.as_of(gem.timestamp(time_ms), f)    look at the past, as far as the setting retention keeps it
  gem.collect()                   delete the objects that nothing leads to]],
  sessions = [[
  s = gem.login{ isolation = "serializable" }     another session, with a view of its own
  s.root, s:commit(), s:abort()   every function of gem is a method of it
  gem.use(s)                      make it the session that gem means; returns the one that was
  s:logout()
  gem.watch(object), gem.events(timeout_ms)       wait for others to change something]],
  servers = [[
  gem.status(name)                what `gempool status --json` says, as a table
  gem.start_server(name, port), gem.stop_server(name, port), gem.restart_server(name, port)

Without a name, each means every server. `gempool shell --app NAME` loads a server's classes and settings.]],
  tasks = [[
  gem.submit(kind, argument)      queue a task at the next commit
  gem.list_tasks(kind, state)     "queued", "running", "done" or "failed"
  gem.find_task(id), gem.task_info(task), gem.cancel_task(task), gem.retry_task(task)
  gem.wait_for_tasks({ task }, timeout_ms)

Start the shell with --app NAME, so that these know whose tasks are meant.]],
  log = [[
  gem.log(priority, label, value) "trace", "debug", "info", "warning", "error" and so on
  gem.log_before(id), gem.log_after(id), gem.log_find(id)     an entry; gem.log_before() is the newest
  gem.log_remove(id), gem.log_flush()]],
}

return setmetatable({}, {
  __tostring = function() return OVERVIEW end,
  __call = function(_, topic) print(TOPICS[topic] or OVERVIEW) end,
})
