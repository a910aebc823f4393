-- gem.types: the definitions of types/gempool.lua, with classes for the collections of this home.
local gem = require "gempool"

local SCALARS = {
  integer = "integer", number = "number", time = "number", boolean = "boolean", json = "any", file = "gempool.Upload",
}

---@param text string
---@return string
local function literal(text)
  return gem.json.encode(text)
end

---@param field table as the declaration is stored
---@return string
local function type_of(field)
  local element = field.of or field.type
  local name = SCALARS[element] or "string"
  if element == "ref" then name = field.to .. ".Record" end
  if element == "enum" then
    local values = {}
    for i, value in ipairs(field.values) do values[i] = literal(value) end
    name = "(" .. table.concat(values, "|") .. ")"
  end
  return field.of and name .. "[]" or name
end

---@param name string
---@param declaration table
---@param methods string the classes of any query and collection
---@return string
local function classes_of(name, declaration, methods)
  local lines = { ("---@class %s.Record: gempool.Record"):format(name) }
  local names = { '"id"', '"created_at"', '"updated_at"' }
  for _, field in ipairs(declaration.fields) do
    if not field.retired then
      local optional = field.optional or (field.on_delete == "clear" and not field.of)
      lines[#lines + 1] = ("---@field public %s%s %s"):format(field.name, optional and "?" or "", type_of(field))
      names[#names + 1] = literal(field.name)
    end
  end
  lines[#lines + 1] = ("\n---@alias %s.Field %s\n"):format(name, table.concat(names, "|"))
  lines[#lines + 1] = methods
    :gsub("gempool%.(%a+)", { AnyRecord = name .. ".Record", Query = name .. ".Query",
      Collection = name .. ".Collection" })
    :gsub("field: string", "field: " .. name .. ".Field")
    :gsub("names%?: string", "names?: " .. name .. ".Field")
  return table.concat(lines, "\n")
end

---@param definitions string
return function(definitions)
  function gem.types()
    local methods = definitions:match "%-%-%-@class gempool%.Query\n.-\n\n.-\n\n"
    local declarations, names, classes, overloads = gem.collections(), {}, {}, {}
    for name in pairs(declarations) do names[#names + 1] = name end
    table.sort(names)
    for i, name in ipairs(names) do
      classes[i] = classes_of(name, declarations[name], methods)
      overloads[i] = ('---@overload fun(name: "%s", declaration?: gempool.Declaration): %s.Collection\n')
        :format(name, name)
    end
    return (definitions
      :gsub("function gem%.collection%(", function(head) return table.concat(overloads) .. head end)
      :gsub("return gem\n$", function(tail) return table.concat(classes) .. tail end))
  end
end
