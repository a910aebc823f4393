-- fails(part, f, ...) checks that the call is an error with that text in it.
local test = require "gempool.test"

return function(part, ...)
  local ok, problem = pcall(...)
  if ok then error("there was no error, where one should say: " .. part, 2) end
  test.contains(problem, part)
end
