-- The application of bench/run-stalls: small writes, and large ones that have nothing to do with them.
local gem = require "gempool"
local root = gem.root

local TEXT = ("x"):rep(400)

gem.migration("init", function() root.marks, root.rows = gem.dict(), gem.dict() end)

gem.route("POST", "/marks", function(request)
  root.marks[request:string "key"] = true
  return { key = request.params.key }
end)

gem.route("POST", "/rows", function(request)
  local first = request:int "first"
  for id = first, first + request:int "count" - 1 do root.rows[id] = TEXT .. id end
end)

-- Leaves the pages of these rows half empty.
gem.route("POST", "/thin", function(request)
  local first = request:int "first"
  for id = first, first + request:int "count" - 1, 2 do root.rows[id] = nil end
end)

gem.route("GET", "/rows", function() return { rows = #root.rows } end)
