-- Handlers that store and show ordinary data.
local gem = require "gempool"
local root = gem.root

gem.template("user.html", "{{#user}}Hello {{name}}.{{/user}}")
gem.template("comments.html", "{{#comments}}[{{title}}]{{/comments}}")
gem.template("form.html", '<input value="{{form.title}}">{{#form}}{{title}}{{/form}}')
gem.template("places.html", "{{list.0}}|{{list.1}}|{{#list}}{{@key}}{{@index}}{{@number}} {{/list}}")
gem.template("text.html", "<p>{{text}}</p>")

gem.route("POST", "/echo", function(request) return request:json() end)
gem.route("POST", "/doc", function(request) root.doc = request:json() end)
gem.route("GET", "/doc", function() return root.doc end)
gem.route("POST", "/presence", function(request)
  local body = request:json()
  return { null = body.due == gem.json.null, absent = body.due == nil, param = request.params.due == nil }
end)
gem.route("POST", "/comments", function(request)
  local page = request:json()
  if request:bool("store", false) then root.page = page end
  request:page("comments.html", page)
end)
gem.route("POST", "/user", function(request)
  root.posted, root.filled = request:json(), {}
  root.filled.name = request.params.name
  return gem.render("user.html", { user = root.posted }) .. gem.render("user.html", { user = root.filled })
end)
gem.route("POST", "/form", function(request) request:page("form.html", { form = request.params }) end)
gem.route("POST", "/params", function(request)
  root.params = request.params
  return { sent = request.params, kept = root.params }
end)
gem.route("POST", "/places", function()
  root.plain, root.array = { "x", "y" }, gem.array { "x", "y" }
  local pages = {}
  for i, list in ipairs { { "x", "y" }, root.plain, root.array } do
    pages[i] = gem.render("places.html", { list = list })
  end
  return pages
end)
gem.route("POST", "/text/:as", function(request)
  root.note = { text = request.body }
  if request.params.as == "page" then return request:page("text.html", root.note) end
  return request.params.as == "json" and { request.body, root.note } or request.body
end)

local MISTAKES = {
  session = function(request) request.session = nil end,
  status = function(request) request.status = 404 end,
  log_in = function(request) request:log_in(request.params.user) end,
  returned = function() return 404, "no such page" end,
}
gem.route("POST", "/mistake/:name", function(request) return MISTAKES[request.params.name](request) end)
