-- The application of long_work.c. Each run of a handler adds a line to the file NAME.ran in the folder
-- app.folder. A report's Nth run scans the rows, and then keeps busy while the file NAME.N exists.
local gem = require "gempool"
local root = gem.root
local folder = gem.setting("folder")

gem.migration("init", function()
  root.rows, root.out, root.hot = gem.dict(), gem.dict(), { n = 0 }
  for i = 1, 100 do root.rows[i] = { n = 0, detail = { n = 0 } } end
end)

local function note_run(name)
  local file <close> = assert(io.open(folder .. "/" .. name .. ".ran", "a+"))
  local runs = #file:read("a") + 1
  file:write("\n")
  return runs
end

local function exists(name)
  local file <close> = io.open(folder .. "/" .. name)
  return file ~= nil
end

-- Its first run takes at least that long, which decides its lease. It adds one to the row `writes`, if any.
local function report(options)
  local sum, stop = 0, gem.now_ms() + options.ms
  for _, row in pairs(root.rows) do sum = sum + row.n + row.detail.n end
  local run = note_run(options.name)
  while (run == 1 and gem.now_ms() < stop) or exists(options.name .. "." .. run) do end
  root.out[gem.random_token()] = sum
  if options.writes > 0 then root.rows[options.writes].n = root.rows[options.writes].n + 1 end
  return sum
end

local function report_options(request)
  return { name = request:string("name", "report"), ms = request:int("ms"), writes = request:int("writes", 0) }
end

local function serve_report(request) return { sum = report(report_options(request)) } end

local function writer(write)
  return function(request)
    note_run(request:string("name", "writer"))
    write(request:int("row", 0))
    return "ok"
  end
end

gem.route("POST", "/report", serve_report)
gem.route("POST", "/hasty-report", serve_report, { timeout_ms = 2500 })
gem.route("POST", "/update", writer(function(row) root.rows[row].n = root.rows[row].n + 1 end))
gem.route("POST", "/hasty-update", writer(function(row) root.rows[row].n = 1000 end), { timeout_ms = 200 })
gem.route("POST", "/detail", writer(function(row) root.rows[row].detail.n = root.rows[row].detail.n + 1 end))
gem.route("POST", "/insert", writer(function(row) root.rows[row] = { n = 1, detail = { n = 0 } } end))
gem.route("POST", "/locked-update", writer(function(row)
  gem.lock(root.rows[row], "write", 20000)
  root.rows[row].n = root.rows[row].n + 1
end))
gem.route("POST", "/hold-lock", writer(function(row)
  gem.lock(root.rows[row], "write")
  note_run("locked")
  while exists("holder") do end
end))
gem.route("POST", "/slow-hot", function()
  local n, stop = root.hot.n, gem.now_ms() + 15
  while gem.now_ms() < stop do end
  root.hot.n = n + 1
  return "ok"
end)
gem.route("POST", "/other", function() root.out[gem.random_token()] = 1; return "ok" end)
gem.route("POST", "/hot", function() root.hot.n = root.hot.n + 1; return "ok" end)
gem.route("GET", "/ping", function() return "ok" end)
gem.route("GET", "/row", function(request) return { n = root.rows[request:int("row")].n } end)

gem.task("report", report, { attempts = 1 })
gem.task("mail", function() root.out[gem.random_token()] = 1; return 1 end)
gem.route("POST", "/task", function(request)
  gem.submit(request:string("kind"), report_options(request), { id = request:string("kind") })
  return "ok"
end)
gem.route("GET", "/task", function(request)
  local info = gem.task_info(gem.find_task(request:string("kind")))
  return { sum = info.result, state = info.state }
end)
