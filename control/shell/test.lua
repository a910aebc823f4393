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

---@param value any
---@return boolean
local function is_file(value)
  return type(value) == "table" and type(value.bytes) == "string"
end

---@param fields table<string, any> a list of values repeats its field
---@return { name: string, value: any }[]
---@return boolean has_files
local function flatten(fields)
  local list, has_files = {}, false
  for name, values in pairs(gem.dict(gem.copy(fields))) do
    local is_list = type(values) == "table" and (#values > 0 or next(values) == nil)
    for _, value in ipairs(is_list and values or { values }) do
      if type(value) == "table" and not is_file(value) then
        error(('the field "%s" must be a value, a file {name, type, bytes}, or a list of those'):format(name), 0)
      end
      list[#list + 1] = { name = tostring(name), value = value }
      has_files = has_files or is_file(value)
    end
  end
  return list, has_files
end

---@param list { name: string, value: any }[]
---@return string
local function urlencoded(list)
  local parts = {}
  for i, field in ipairs(list) do
    if is_file(field.value) then error(('the file "%s" cannot be sent in a query'):format(field.name), 0) end
    parts[i] = escape(field.name) .. "=" .. escape(field.value)
  end
  return table.concat(parts, "&")
end

---@param text string
---@return string quoted as a browser quotes it
local function quote(text)
  return '"' .. text:gsub('["\r\n]', escape) .. '"'
end

---@param list { name: string, value: any }[]
---@param boundary string
---@return string
local function multipart(list, boundary)
  local parts = {}
  for i, field in ipairs(list) do
    local head, value = "Content-Disposition: form-data; name=" .. quote(field.name), field.value
    if is_file(value) then
      head = ("%s; filename=%s\r\nContent-Type: %s"):format(head, quote(value.name or "file"),
        value.type or "application/octet-stream")
      value = value.bytes
    end
    parts[i] = "--" .. boundary .. "\r\n" .. head .. "\r\n\r\n" .. tostring(value) .. "\r\n"
  end
  return table.concat(parts) .. "--" .. boundary .. "--\r\n"
end

---@param fields table<string, any>
---@return string body
---@return string content_type
local function form(fields)
  local list, has_files = flatten(fields)
  if not has_files then return urlencoded(list), "application/x-www-form-urlencoded" end
  local boundary = ("%016x%016x"):format(math.random(0), math.random(0))
  return multipart(list, boundary), "multipart/form-data; boundary=" .. boundary
end

---@param method string
---@param target string
---@param options? { headers: table?, body: string?, form: table?, json: any }
---@return { status: integer, body: string, headers: table<string, string>, json: any }
function Visitor:send(method, target, options)
  local sent = gem.copy(options or {})
  sent.headers = sent.headers or {}
  if sent.form then
    sent.body, sent.headers["Content-Type"] = form(sent.form)
    sent.form = nil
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
  if query then target = target .. (target:find("?", 1, true) and "&" or "?") .. urlencoded((flatten(query))) end
  return self:send("GET", target)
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
