-- Prints values for people: bounded, safe for a terminal, and unafraid of cycles.
local gem = require "gempool"

local DEFAULTS = { depth = 2, members = 20, text = 200, total = 300 }
local WIDTH = 100
local ESCAPES = { ["\n"] = "\\n", ["\r"] = "\\r", ["\t"] = "\\t", ['"'] = '\\"', ["\\"] = "\\\\" }

---@param bytes string
---@return string
local function escape(bytes)
  return ESCAPES[bytes] or bytes:gsub(".", function(byte) return ("\\x%02x"):format(byte:byte()) end)
end

---@param text string
---@return string
local function printable(text)
  if not utf8.len(text) then return (text:gsub('[\0-\31"\\\127-\255]', escape)) end
  return (text:gsub('[\0-\31"\\\127]', escape):gsub("\194[\128-\159]", escape))
end

---@param text string
---@param limit integer
---@return string
local function quoted(text, limit)
  if #text <= limit then return '"' .. printable(text) .. '"' end
  local cut = utf8.len(text) and utf8.offset(text, 0, limit + 1) - 1 or limit
  return ('"%s"... (%d bytes)'):format(printable(text:sub(1, cut)), #text)
end

---@param parts string[]
---@param indent string
---@return string
local function braced(parts, indent)
  if #parts == 0 then return "{}" end
  local line = "{ " .. table.concat(parts, ", ") .. " }"
  if #indent + #line <= WIDTH - 20 and not line:find("\n") then return line end
  local inner = indent .. "  "
  return "{\n" .. inner .. table.concat(parts, ",\n" .. inner) .. ",\n" .. indent .. "}"
end

local describe

---@param walk table the limits, the budget left, and the tables that it is inside
---@param value table
---@param depth integer
---@param indent string
---@return string[]
local function members(walk, value, depth, indent)
  local parts, position = {}, 0
  local keyed = gem.id(value) and gem.kind(value) == "dict"
  for key, member in pairs(value) do
    if #parts == walk.members or walk.total == 0 then
      parts[#parts + 1] = gem.id(value) and ("... %d more"):format(gem.size(value) - #parts) or "..."
      break
    end
    walk.total, position = walk.total - 1, position + 1
    local label = ""
    if type(key) == "string" and #key <= walk.text and key:find("^[A-Za-z_][A-Za-z0-9_]*$") then
      label = key .. " = "
    elseif keyed or key ~= position then
      label = "[" .. describe(walk, key, 0, indent) .. "] = "
    end
    parts[#parts + 1] = label .. describe(walk, member, depth - 1, indent .. "  ")
  end
  return parts
end

---@param walk table
---@param value table
---@param depth integer
---@param indent string
---@return string
local function describe_table(walk, value, depth, indent)
  local id = gem.id(value)
  local name = id and ("%s #%d"):format(printable(gem.class_of(value)), id)
  if walk.inside[value] then return ("<cycle: %s>"):format(name or "table") end
  if id and gem.kind(value) == "counter" then return ("%s (%d)"):format(name, value:value()) end
  if depth <= 0 or walk.total == 0 then
    if id and gem.kind(value) ~= "object" then return ("%s (size %d)"):format(name, gem.size(value)) end
    return name or (next(value) == nil and "{}" or "{...}")
  end
  walk.inside[value] = true
  local body = braced(members(walk, value, depth, indent), indent)
  walk.inside[value] = nil
  return name and name .. " " .. body or body
end

---@param walk table
---@param value any
---@param depth integer
---@param indent string
---@return string
function describe(walk, value, depth, indent)
  if type(value) == "string" then return quoted(value, walk.text) end
  if type(value) ~= "table" or (not gem.id(value) and rawget(getmetatable(value) or {}, "__tostring")) then
    return tostring(value)
  end
  local ok, text = gem.try(describe_table, walk, value, depth, indent)
  if ok then return text end
  if text.class ~= "DeadObject" then error(text.class .. ": " .. text.message, 0) end
  return ("<#%d, which is not in this view>"):format(gem.id(value))
end

---@param value any
---@param limits? table<string, integer>
---@return string
function gem.inspect(value, limits)
  local walk = { inside = {} }
  for name in pairs(limits or {}) do
    if not DEFAULTS[name] then error("there is no limit " .. tostring(name) .. ": see help('show')", 2) end
  end
  for name, default in pairs(DEFAULTS) do walk[name] = limits and limits[name] or default end
  return describe(walk, value, walk.depth, "")
end

---@param value any
---@param limits? table<string, integer>
function gem.show(value, limits)
  print(gem.inspect(value, limits))
end

return function(...)
  local texts = table.pack(...)
  for i = 1, texts.n do texts[i] = gem.inspect(texts[i]) end
  print(table.concat(texts, "\t"))
end
