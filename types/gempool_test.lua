---@meta gempool.test
-- Type definitions of the module gempool.test, for the Lua language server. docs/testing.md describes each name.

---@class gempool.test.Reply: gempool.HttpReply
---@field json? any

---@class gempool.test.Visitor
---@field get fun(self: gempool.test.Visitor, target: string, query?: table): gempool.test.Reply
---@field post fun(self: gempool.test.Visitor, target: string, form?: table|string): gempool.test.Reply
---@field send fun(self: gempool.test.Visitor, method: string, target: string, options?: { headers?: table, body?: string, form?: table, json?: any }): gempool.test.Reply
---@field cookie fun(self: gempool.test.Visitor, name: string): string?

---@class gempool.test.App: gempool.test.Visitor
---@field visitor fun(self: gempool.test.App): gempool.test.Visitor
---@field look fun(self: gempool.test.App): table
---@field restart fun(self: gempool.test.App, file?: string, settings?: table)
---@field run_tasks fun(self: gempool.test.App): any
---@field release_tasks fun(self: gempool.test.App)
---@field run_jobs fun(self: gempool.test.App): any
---@field force_reruns fun(self: gempool.test.App, count: integer)
---@field now_ms fun(self: gempool.test.App): integer
---@field set_clock fun(self: gempool.test.App, ms: integer)
---@field advance_clock fun(self: gempool.test.App, ms: integer)
---@field log fun(self: gempool.test.App): string
---@field home fun(self: gempool.test.App): string
---@field stop fun(self: gempool.test.App)

local test = {}

---Runs f, and stops what it started.
---@param name string
---@param f function
function test.case(name, f) end

---Starts an application in a home of its own.
---@param file string
---@param settings? table<string, any>
---@return gempool.test.App
function test.start(file, settings) end

---Fails unless they are equal. Tables are compared by their contents.
---@param actual any
---@param expected any
function test.equal(actual, expected) end

---Fails unless the text has that part.
---@param text string
---@param part string
function test.contains(text, part) end

return test
