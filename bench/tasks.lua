-- The application of bench/run-tasks: one small write, made by a request or by a task.
local gem = require "gempool"
local root = gem.root

gem.migration("init", function() root.marks, root.submitted = gem.dict(), 0 end)

local function mark(key)
  if root.marks[key] then error(key .. " was marked twice") end
  root.marks[key] = true
end

gem.task("mark", mark)

gem.route("POST", "/marks", function(request)
  mark(request:string "key")
  return { key = request.params.key }
end)

gem.route("POST", "/tasks", function(request)
  local first = root.submitted + 1
  root.submitted = root.submitted + request:int "count"
  for number = first, root.submitted do gem.submit("mark", "task-" .. number) end
  return { submitted = root.submitted }
end)

gem.route("GET", "/marks", function() return { marks = #root.marks } end)
