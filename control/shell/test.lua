-- The module gempool.test: cases, comparisons and visitors, over the functions of kit.c.
local kit = ...
local gem = require "gempool"

local test, App, Visitor = {}, {}, {}
App.__index, Visitor.__index = App, Visitor
local started -- the applications of the running case

---@param text any
---@return string
local function escape(text)
  return (tostring(text):gsub("[^A-Za-z0-9._~-]", function(byte) return ("%%%02X"):format(byte:byte()) end))
end

---@param fields table<string, any> a list of values repeats its field
---@return string
local function form(fields)
  local parts = {}
  for name, values in pairs(gem.dict(gem.copy(fields))) do
    for _, value in ipairs(type(values) == "table" and values or { values }) do
      parts[#parts + 1] = escape(name) .. "=" .. escape(value)
    end
  end
  return table.concat(parts, "&")
end

---@param method string
---@param target string
---@param options? { headers: table?, body: string?, form: table?, json: any }
---@return { status: integer, body: string, headers: table<string, string>, json: any }
function Visitor:send(method, target, options)
  local sent = gem.copy(options or {})
  sent.headers = sent.headers or {}
  if sent.form then
    sent.body, sent.form = form(sent.form), nil
    sent.headers["Content-Type"] = "application/x-www-form-urlencoded"
  elseif sent.json ~= nil then
    sent.body, sent.json = gem.json.encode(sent.json), nil
    sent.headers["Content-Type"] = "application/json"
  end
  local reply = kit.send(self.handle, self.jar, method, target, sent)
  if (reply.headers["content-type"] or ""):find("^application/json") and reply.body ~= "" then
    reply.json = gem.json.decode(reply.body)
  end
  return reply
end

---@param target string
---@param query? table
function Visitor:get(target, query)
  return self:send("GET", query and target .. (target:find("?", 1, true) and "&" or "?") .. form(query) or target)
end

---@param target string
---@param body? table|string a table is sent as a form
function Visitor:post(target, body)
  return self:send("POST", target, type(body) == "table" and { form = body } or { body = body })
end

---@param name string
---@return string?
function Visitor:cookie(name)
  return kit.cookie(self.handle, self.jar, name)
end

function App:visitor()
  return setmetatable({ handle = self.handle, jar = kit.new_visitor(self.handle) }, Visitor)
end

-- An application is a visitor too.
for _, name in ipairs { "send", "get", "post", "cookie" } do App[name] = Visitor[name] end

for _, name in ipairs { "stop", "look", "home", "log", "now_ms", "set_clock", "advance_clock", "run_tasks",
  "release_tasks", "run_jobs", "force_reruns" } do
  App[name] = function(self, ...) return kit[name](self.handle, ...) end
end
App.__close = App.stop

---@param file? string
---@param settings? table<string, any>
---@return string? file relative to the script's folder
---@return string ... the settings, as the kit takes them
local function launch(file, settings)
  local list = {}
  for name, value in pairs(settings or {}) do list[#list + 1] = name .. "=" .. tostring(value) end
  local folder = file and file:sub(1, 1) ~= "/" and arg and arg[0]:match("^.*/")
  return folder and folder .. file or file, table.unpack(list)
end

---@param file? string
---@param settings? table<string, any>
function App:restart(file, settings)
  kit.restart(self.handle, launch(file, settings))
end

---@param file string
---@param settings? table<string, any>
function test.start(file, settings)
  local handle = kit.start(launch(file, settings))
  local app = setmetatable({ handle = handle, jar = kit.new_visitor(handle) }, App)
  if started then started[#started + 1] = app end
  return app
end

---@param left any
---@param right any
---@param seen table<table, table> the pairs that are being compared already
---@return boolean
local function same(left, right, seen)
  if type(left) ~= "table" or type(right) ~= "table" or rawequal(left, right) then return left == right end
  seen[left] = seen[left] or {}
  if seen[left][right] then return true end
  seen[left][right] = true
  for key, value in pairs(left) do
    if not same(value, rawget(right, key), seen) then return false end
  end
  for key in pairs(right) do
    if rawget(left, key) == nil then return false end
  end
  return true
end

---@param actual any
---@param expected any tables are compared by their contents
function test.equal(actual, expected)
  if not same(actual, expected, {}) then
    error(("expected %s, not %s"):format(gem.inspect(expected, { depth = 6 }), gem.inspect(actual, { depth = 6 })), 2)
  end
end

---@param text string
---@param part string plain text, not a pattern
function test.contains(text, part)
  if type(text) ~= "string" or not text:find(part, 1, true) then
    error(("expected %s in %s"):format(gem.inspect(part), gem.inspect(text, { text = 2000 })), 2)
  end
end

---@param name string
---@param body function
function test.case(name, body)
  started = {}
  local passed, failure = xpcall(body, function(problem) return debug.traceback(tostring(problem), 2) end)
  print((passed and "ok    " or "FAIL  ") .. name)
  if not passed then
    kit.count_failure()
    local own = failure:gsub("\n%s*%[C%]: in function 'xpcall'.*", ""):gsub("\n\t%[C%][^\n]*", "")
    print((own:gsub("\n\tgempool%.test:[^\n]*", "")))
  end
  for _, app in ipairs(started) do
    local running, log = pcall(app.log, app)
    if running and not passed then print(log) end
    app:stop()
  end
  started = nil
end

return test
