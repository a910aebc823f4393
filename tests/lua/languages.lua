-- A library for the folder vendor, which keeps a current language in each of the usual places.
local languages = { language = "en" }

local current, state, stack, remembered = "en", { options = { language = "en" } }, { "en" }, {}

_G.LANGUAGE = "en"

local function in_field(holder, name)
  return { set = function(language) holder[name] = language end, get = function() return holder[name] end }
end

languages.places = {
  upvalue = { set = function(language) current = language end, get = function() return current end },
  module = in_field(languages, "language"),
  global = in_field(_G, "LANGUAGE"),
  nested = {
    set = function(language) state.options.language = language end,
    get = function() return state.options.language end,
  },
  stack = { set = function(language) stack[#stack + 1] = language end, get = function() return stack[#stack] end },
  added = {
    set = function(language) languages.override = language end,
    get = function() return languages.override or "en" end,
  },
}

function languages.make_closure()
  local own = "en"
  return { set = function(language) own = language end, get = function() return own end }
end

function languages.remember(word)
  remembered[word] = remembered[word] or word:upper()
  return remembered[word]
end

return languages
