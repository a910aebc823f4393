-- The application of bench/run-long-work. Each run of a report adds a line to the file app.runs.
local gem = require "gempool"
local root = gem.root

gem.migration("init", function() root.rows, root.out = gem.dict(), gem.dict() end)

local function keep_busy(ms)
  local stop = gem.now_ms() + ms
  while gem.now_ms() < stop do end
end

-- Sums the rows and stores the sum. The time that it then keeps busy stands for a bigger scan.
local function report(ms)
  local sum = 0
  local runs <close> = assert(io.open(gem.setting("runs"), "a"))
  runs:write("\n")
  for _, row in pairs(root.rows) do sum = sum + row.n end
  keep_busy(ms)
  root.out[gem.random_token()] = sum
  return sum
end

gem.route("GET", "/ping", function() return "ok" end)
gem.route("GET", "/slow", function(request) keep_busy(request:int "ms"); return "ok" end)
gem.route("POST", "/report", function(request) return { sum = report(request:int "ms") } end)
gem.route("POST", "/other", function() root.out[gem.random_token()] = 1; return "ok" end)

gem.route("POST", "/rows", function(request)
  for i = #root.rows + 1, #root.rows + request:int "count" do root.rows[i] = { n = 0 } end
  return "ok"
end)

-- Half of the updates are of the newest row, which a report's first run may not have seen.
gem.route("POST", "/update", function()
  local row = root.rows[math.random(2) == 1 and #root.rows or math.random(#root.rows)]
  row.n = row.n + 1
  return "ok"
end)

gem.task("report", report)
gem.task("mail", function() return true end)
gem.route("POST", "/task", function(request)
  return gem.task_info(gem.submit(request:string "kind", request:int("ms", 0))).id
end)
gem.route("GET", "/task", function(request) return gem.task_info(gem.find_task(request:string "id")).state end)
