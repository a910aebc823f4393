-- Runs one random program on a plain table and on a stored one, and compares them after every step.
-- A request is a few steps and a commit. The plain table cannot outlive it, so each request makes that again
-- from the seed.
local gem = require "gempool"

local NAMES = { "a", "b", "name", "1", "é", "" }
local DOCUMENTS = { "[]", "{}", "[4,null,null]", '{"a":null,"b":[[1,2],{"name":[]}]}', '[{"name":"x"},{"name":null}]' }
local SCALARS = { 0, 7, -1.5, true, false, "", "<b>", ("café"):sub(1, 4), "\0\255", gem.json.null }

gem.template("t.html", "{{t.@size}}|{{^t}}none{{/t}}|{{#t}}[{{#name}}n{{/name}}{{#a}}a{{/a}}]{{/t}}|{{#t.1}}1{{/t.1}}")
gem.template("list.html", "{{#t}}{{@key}}/{{@index}}{{#.}}+{{/.}},{{/t}}")

-- Whole numbers from 1 to n. It is not math.random, so that a seed means the same in any Lua.
local function chance_from(seed)
  return function(n)
    seed = seed * 6364136223846793005 + 1442695040888963407
    return (seed >> 33) % n + 1
  end
end

local function before(left, right)
  if type(left) ~= type(right) then return type(left) == "number" end
  return left < right
end

local function keys_of(t)
  local keys = {}
  for key in pairs(t) do keys[#keys + 1] = key end
  table.sort(keys, before)
  return keys
end

local function any_key(chance)
  local sort = chance(10)
  if sort <= 4 then return NAMES[chance(#NAMES)] end
  return sort <= 9 and chance(5) or ({ 0, -1, 100, math.maxinteger, math.mininteger })[chance(5)]
end

local function any_value(chance, depth)
  local sort = chance(depth > 1 and 5 or 11)
  if sort <= 5 then return SCALARS[chance(#SCALARS)] end
  if sort == 6 then return gem.json.decode(DOCUMENTS[chance(#DOCUMENTS)]) end
  local t = {}
  for i = 1, sort == 7 and 0 or chance(4) do
    t[sort <= 9 and i or sort == 10 and NAMES[chance(#NAMES)] or any_key(chance)] = any_value(chance, depth + 1)
  end
  return t
end

-- The top table or one inside it, never going into the one to avoid.
local function any_table(t, chance, avoid)
  local inner = {}
  for _, key in ipairs(keys_of(t)) do
    if type(t[key]) == "table" and t[key] ~= avoid then inner[#inner + 1] = t[key] end
  end
  if #inner == 0 or chance(4) == 1 then return t end
  return any_table(inner[chance(#inner)], chance, avoid)
end

-- Lua defines # only where the positive keys have no gap.
local function has_length(t)
  local count, highest = 0, 0
  for key in pairs(t) do
    if math.type(key) == "integer" and key > 0 then count, highest = count + 1, math.max(highest, key) end
  end
  return count == highest
end

local function by_json(left, right) return gem.json.encode { left } < gem.json.encode { right } end

local function take_any(t, chance)
  local keys = keys_of(t)
  local key = keys[chance(#keys + 1)]
  return key, key and t[key]
end

local STEPS = {
  function(t, chance) t[any_key(chance)] = any_value(chance, 0) end,
  function(t, chance) t[NAMES[chance(#NAMES)]] = any_value(chance, 0) end,
  function(t, chance) t[any_key(chance)] = nil end,
  function(t, chance) if has_length(t) then table.insert(t, any_value(chance, 0)) end end,
  function(t, chance) if has_length(t) then t[#t + 1] = any_value(chance, 1) end end,
  function(t, chance) if has_length(t) then table.insert(t, chance(#t + 1), any_value(chance, 0)) end end,
  function(t) if has_length(t) then table.remove(t) end end,
  function(t, chance) if has_length(t) and #t > 0 then table.remove(t, chance(#t)) end end,
  function(t) if has_length(t) then table.sort(t, by_json) end end,
  function(t, chance) if chance(4) == 1 then for key in pairs(t) do t[key] = nil end end end,
  function(t, chance) if chance(6) == 1 then for i = 1, 70 do t["k" .. i] = i end end end,
  -- Moves, in both orders.
  function(t, chance, top)
    local key, value = take_any(t, chance)
    if not key then return end
    t[key] = nil
    any_table(top, chance)[any_key(chance)] = value
  end,
  function(t, chance, top)
    local key, value = take_any(t, chance)
    local to, under = any_table(top, chance, value), any_key(chance)
    if not key or to == t then return end
    to[under] = value
    t[key] = nil
  end,
  -- A list is replaced by a filtered copy.
  function(t, chance)
    local key, list = take_any(t, chance)
    if type(list) ~= "table" then return end
    local kept = {}
    for _, element in ipairs(list) do kept[#kept + 1] = chance(3) > 1 and element or nil end
    t[key] = kept
  end,
  function(t, chance)
    local key, value = take_any(t, chance)
    if key then t[key] = gem.copy(value) end
  end,
}

local function step(top, chance)
  STEPS[chance(#STEPS)](any_table(top, chance), chance, top)
end

local function agree(what, path, plain, stored)
  if plain ~= stored or math.type(plain) ~= math.type(stored) then
    gem.refuse(409, gem.json.encode { what, path, plain = plain, stored = stored })
  end
end

local function observe(t)
  local visited, stepped, length = 0, 0, #t
  for _ in ipairs(t) do visited = visited + 1 end
  for _ in next, t do stepped = stepped + 1 end
  return {
    keys = gem.json.encode(keys_of(t)), ipairs = visited, next = stepped, size = gem.size(t), kind = gem.kind(t),
    class = gem.class_of(t), metatable = getmetatable(t) ~= nil,
    length = has_length(t) and length or (length == 0 or t[length] ~= nil) and t[length + 1] == nil,
    json = gem.json.encode(t), copy = gem.json.encode(gem.copy(t)), page = gem.render("t.html", { t = t }),
    loop = gem.kind(t) ~= "object" and gem.render("list.html", { t = t }),
  }
end

local function compare(plain, stored, path)
  if type(plain) ~= "table" then return agree("value", path, plain, stored) end
  agree("stored", path, true, gem.id(stored) ~= nil and gem.id(plain) == nil)
  local seen = observe(stored)
  for what, expected in pairs(observe(plain)) do agree(what, path, expected, seen[what]) end
  for key, value in pairs(plain) do compare(value, stored[key], path .. "/" .. key) end
end

gem.route("POST", "/steps", function(request)
  local seed, done, count = request:int "seed", request:int "done", request:int "count"
  local function chance_at(number) return chance_from(seed * 1000003 + number * 7919) end
  local plain = {}
  for number = 1, done do step(plain, chance_at(number)) end
  gem.root[seed] = gem.root[seed] or {}
  local stored = gem.root[seed]
  compare(plain, stored, "at the start")
  for number = done + 1, done + count do
    pcall(gem.nested, function() step(stored, chance_at(-number)) error "undone" end)
    step(plain, chance_at(number))
    step(stored, chance_at(number))
    agree("json", "after step " .. number, gem.json.encode(plain), gem.json.encode(stored))
  end
  compare(plain, stored, "at the end")
  return stored
end)
