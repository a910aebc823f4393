-- Stops a handler in the middle, for as long as a test wants. stops.h is the test's side.
local gem = require "gempool"

local stops = {}

local function path_of(name) return gem.setting "folder" .. "/" .. name end

function stops.note(name, line)
  local file <close> = assert(io.open(path_of(name), "a"))
  file:write(line or "", "\n")
end

-- Tells the test that the handler is here. Returns a function, which calls nothing of gempool's, that says whether
-- the test has let it go on.
function stops.reach(name)
  local go = path_of(name .. ".go")
  stops.note(name)
  return function()
    local file <close> = io.open(go)
    return file ~= nil
  end
end

function stops.spin(name)
  local may_go = stops.reach(name)
  repeat until may_go()
end

return stops
