-- Rows that have a name in version 1, and a title in version 2. Its settings choose the version and the migration.
local gem = require "gempool"

local new = gem.setting("version", "1") == "2"
local folder = gem.setting("folder")
local Row = gem.class "Row"

local function exists(path)
  local file = io.open(path)
  return file and file:close()
end

-- While the test keeps a file of this name, says that it has come this far, and waits.
local function gate(name)
  if not exists(folder .. "/" .. name) then return end
  io.open(folder .. "/at-" .. name, "w"):close()
  while exists(folder .. "/" .. name) do os.execute "sleep 0.01" end
end

local function add(by)
  local row = Row { [new and "title" or "name"] = by }
  gem.root.rows[gem.random_token()] = row
end

local function convert(most)
  for _, row in pairs(gem.root.rows) do
    if row.name then
      if most == 0 then return false end
      row.title, row.name, most = row.name, nil, most - 1
    end
  end
  return true
end

gem.migration("create rows", function(root)
  root.rows = gem.dict()
  for _ = 1, 100 do add "seed" end
end)

local plan = gem.setting("migration", "")
local function broken() error "this one is broken" end

if plan == "rollback" then
  gem.migration("titles", function() end)
elseif new and plan:find "^whole" then
  gem.migration("titles", function() convert(-1) end)
  if plan == "whole+broken" then gem.migration("later", broken) end
  if plan == "whole+steps" then gem.migration_in_steps("later", broken) end
elseif new then
  gem.migration_in_steps("titles", function(_, progress)
    if progress.begun then
      gate "step"
      assert(gem.setting("migration") ~= "broken", "this step is broken")
    end
    progress.begun = true
    return convert(#gem.root.rows // 5)
  end, { compatible = gem.setting("migration") == "compatible" })
end

local function post(request)
  add "request"
  gate "handler"
  return { version = new and 2 or 1, size = #request.body }
end

gem.route("POST", "/rows", post)
gem.route("PUT", "/rows", post)

gem.route("GET", "/census", function()
  local census = { old = 0, seed = 0, request = 0, task = 0, job = 0, service = 0 }
  for _, row in pairs(gem.root.rows) do
    local by = row.name or row.title
    census[by] = census[by] + 1
    if row.name then census.old = census.old + 1 end
  end
  return census
end)

gem.route("POST", "/task", function() return gem.id(gem.submit "add") end)
gem.task("add", function()
  add "task"
  gate "task"
end, { attempts = 1 })

gem.route("POST", "/charge", function() return gem.id(gem.submit "charge") end)
gem.task("charge", function() add "task" end, {
  forked = function()
    local charges <close> = io.open(folder .. "/charges", "a")
    charges:write(new and "2" or "1"):flush()
    gate "charge"
    gem.transact(function() add "job" end)
  end,
})

if gem.setting("chores") then
  gem.periodic("add", 10, function() add "job" end)
  gem.service("adder", function()
    gem.transact(function() add "service" end)
    gem.pause(10)
  end)
end
