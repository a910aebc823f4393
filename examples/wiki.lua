-- A wiki, with logins, and a search that a background task keeps up to date. docs/tutorial.md builds it.
local gem = require "gempool"

local Page = gem.class "Page"

gem.migration("create pages", function() gem.root.pages = gem.dict() end)

gem.template("layout.html", [[
<!doctype html><meta charset="utf-8"><title>{{title}}</title>
<style>body { font: 1.1em/1.5 sans-serif; max-width: 40em; margin: 2em auto } textarea { width: 100% }</style>
<a href="{{@prefix}}/">Wiki</a><h1>{{title}}</h1>{{$body}}{{/body}}]])

gem.template("list.html", [[{{<layout}}{{$body}}
<form action="{{@prefix}}/search"><input name="word"> <button>Search</button></form>
<ul>{{#pages}}<li><a href="{{@prefix}}/pages/{{title.@url}}">{{title}}</a>{{/pages}}</ul>
{{^pages}}<p>Nothing here. <a href="{{@prefix}}/pages/Welcome">Write a page.</a>{{/pages}}{{/body}}{{/layout}}]])

gem.template("page.html", [[{{<layout}}{{$body}}
<p style="white-space: pre-wrap">{{page.text}}</p>{{#page.author}}<p><i>Last changed by {{.}}</i>{{/page.author}}
<form method="post"><textarea name="text" rows="8">{{page.text}}</textarea><button>Save</button></form>
{{/body}}{{/layout}}]])

gem.route("GET", "/", function(request)
  request:page("list.html", { title = "All pages", pages = gem.root.pages })
end)

local function title_of(request)
  local title = request.params.title
  if #title > 100 or title:find "%c" then gem.refuse(422, "a title is one line of up to 100 bytes") end
  return title
end

gem.route("GET", "/pages/:title", function(request)
  local title = title_of(request)
  request:page("page.html", { title = title, page = gem.root.pages[title] })
end)

gem.route("POST", "/pages/:title", function(request)
  local title, text = title_of(request), request:string "text"
  if #text > 50000 then gem.refuse(422, "a page may have 50,000 bytes") end
  local page = gem.root.pages[title] or Page { title = title }
  gem.root.pages[title] = page
  page.text, page.author = text, request.user
  request.saved = page
  request:redirect("/pages/" .. gem.url_escape(title))
end)

-- Logins. The first to use a name chooses its password.
gem.migration("create users", function() gem.root.users = gem.dict() end)

gem.template("login.html", [[{{<layout}}{{$body}}<form method="post">
<input name="name" placeholder="Name"> <input name="password" type="password" placeholder="Password">
<button>Log in</button></form>{{/body}}{{/layout}}]])

gem.route("GET", "/login", function(request) request:page("login.html", { title = "Log in" }) end)

gem.route("POST", "/login", function(request)
  local name, password = request:string "name", request:string "password"
  if #name < 1 or #name > 40 or #password < 8 then gem.refuse(422, "give a name, and a password of 8 bytes") end
  local user = gem.root.users[name]
  if not user then
    gem.root.users[name] = { password = gem.hash_password(password) }
  elseif not gem.verify_password(user.password, password) then
    gem.refuse(403, "wrong password")
  end
  request:log_in(name)
  request:redirect "/"
end)

gem.middleware("/pages", function(request, next)
  if request.method == "POST" and not request.user then request:redirect "/login" else next() end
end)

-- Search. A mention is one word on one page.
gem.migration("create mentions", function()
  gem.root.mentions = gem.dict()
  gem.new_index(gem.root.mentions, "by word", "word")
  for _, page in pairs(gem.root.pages) do gem.submit("find words", page) end
end)

gem.task("find words", function(page)
  local mentions, prefix = gem.root.mentions, page.title .. "\n"
  for key in gem.scan(mentions, { prefix = prefix }) do mentions[key] = nil end
  for word in (page.title .. " " .. page.text):lower():gmatch "[%w\128-\255]+" do
    if #word <= 40 and not mentions[prefix .. word] then mentions[prefix .. word] = { word = word, page = page } end
  end
end)

gem.middleware("/pages", function(request, next)
  next()
  if request.saved then gem.submit("find words", request.saved) end
end)

gem.route("GET", "/search", function(request)
  local word, found = request:string("word"):lower(), gem.array()
  if #word > 40 then gem.refuse(422, "a word may have 40 bytes") end
  for _, mention in gem.index(gem.root.mentions, "by word"):scan { equal = word, limit = 100 } do
    found[#found + 1] = mention.page
  end
  request:page("list.html", { title = "Pages with " .. word, pages = found })
end)
