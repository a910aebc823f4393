---@meta gempool
-- Type definitions of the module gempool, for the Lua language server. docs/lua.md describes each name.
-- `gempool types` prints this file together with the types of a home's collections.

---@class gempool
---@field root table<string|integer, any> the dict that everything persistent is reachable from
---@field cache table a table for one gem, which no abort undoes
---@field missing lightuserdata stands for no value, in a scan or a query
local gem = {}

---@class gempool.Json
---@field null lightuserdata JSON's null
gem.json = {}

---@class gempool.Error
---@field class string
---@field message string
---@field hint? string
---@field fields? table<string, string> of a ValidationError: what is wrong with each field

---@class gempool.Conflict
---@field kind string
---@field class? string
---@field object? table
---@field key? any

---@class gempool.ScanOptions
---@field equal? any a value, or a list of them for a compound key
---@field from? any
---@field after? any
---@field to? any
---@field before? any
---@field prefix? string
---@field reverse? boolean
---@field limit? integer
---@field all? boolean
---@field places? boolean
---@field resume? string

---@class gempool.Counter
---@field value fun(self: gempool.Counter): integer
---@field add fun(self: gempool.Counter, n?: integer)
---@field take fun(self: gempool.Counter, n?: integer, floor?: integer): boolean

---@class gempool.Queue
---@field add fun(self: gempool.Queue, value: any)
---@field peek fun(self: gempool.Queue): any
---@field take fun(self: gempool.Queue): any

---@class gempool.Bag
---@field add fun(self: gempool.Bag, value: any)
---@field count fun(self: gempool.Bag, value: any): integer
---@field remove fun(self: gempool.Bag, value: any): boolean

---@class gempool.Index
---@field find fun(self: gempool.Index, value: any): any
---@field scan fun(self: gempool.Index, options?: gempool.ScanOptions): fun(): any, any, string?

---@class gempool.Continuation
---@field start fun(self: gempool.Continuation): integer
---@field latest fun(self: gempool.Continuation): integer
---@field covers fun(self: gempool.Continuation, at: integer): boolean
---@field within fun(self: gempool.Continuation, at: integer?, f: function): integer, any
---@field commit fun(self: gempool.Continuation, at?: integer): boolean, gempool.Conflict[]?
---@field roll_back fun(self: gempool.Continuation)

---@alias gempool.Type "string"|"text"|"integer"|"number"|"boolean"|"time"|"email"|"password"|"enum"|"list"|"json"|"file"|"ref"
---@alias gempool.Comparison "="|"~="|"<"|"<="|">"|">="|"in"|"has"|"prefix"

---@class gempool.Field
---@field [1] gempool.Type
---@field optional? boolean
---@field default? any
---@field min? number|string
---@field max? number|string
---@field unique? boolean
---@field ["private"]? boolean
---@field nocase? boolean
---@field of? gempool.Type
---@field to? string
---@field on_delete? "refuse"|"cascade"|"clear"
---@field values? string[]
---@field was? string

---@class gempool.Declaration
---@field fields table<string, gempool.Type|gempool.Field>
---@field indexes? (string|{ [1]: string, unique?: boolean })[]
---@field search? string[]
---@field language? string
---@field class? table|string

---@class gempool.Record
---@field id integer|string
---@field created_at number
---@field updated_at number

---@class gempool.AnyRecord: gempool.Record
---@field [string] any

---@class gempool.Query
---@field where fun(self: gempool.Query, field: string, comparison: gempool.Comparison|any, value?: any): gempool.Query
---@field search fun(self: gempool.Query, text: string?): gempool.Query
---@field order fun(self: gempool.Query, fields: string): gempool.Query
---@field limit fun(self: gempool.Query, count: integer|string): gempool.Query
---@field offset fun(self: gempool.Query, count: integer|string): gempool.Query
---@field list fun(self: gempool.Query): gempool.AnyRecord[]
---@field each fun(self: gempool.Query): fun(): gempool.AnyRecord
---@field first fun(self: gempool.Query): gempool.AnyRecord?
---@field page fun(self: gempool.Query, size: integer|string, cursor?: string): gempool.AnyRecord[], string?
---@field count fun(self: gempool.Query): integer
---@field sum fun(self: gempool.Query, field: string): number
---@field group fun(self: gempool.Query, field: string): { value: any, count: integer }[]
---@field explain fun(self: gempool.Query): string
---@field csv fun(self: gempool.Query): string
---@field snippet fun(self: gempool.Query, record: gempool.AnyRecord, field: string, text?: string): string

---@class gempool.Collection: gempool.Query
---@field create fun(self: gempool.Collection, source: table|gempool.Request, names?: string[], more?: table): gempool.AnyRecord
---@field get fun(self: gempool.Collection, id: integer|string|nil): gempool.AnyRecord?
---@field update fun(self: gempool.Collection, record: gempool.AnyRecord, source: table|gempool.Request, names?: string[], more?: table): gempool.AnyRecord
---@field delete fun(self: gempool.Collection, record: gempool.AnyRecord): boolean

---@class gempool.Upload
---@field name string
---@field type string
---@field size integer
---@field bytes string

---@class gempool.CookieOptions
---@field seconds? integer
---@field scripts? boolean
---@field strict? boolean
---@field cross_site? boolean
---@field secure? boolean
---@field whole_host? boolean

---@class gempool.Request
---@field params table<string, any>
---@field method string
---@field path string
---@field prefix string
---@field address string
---@field https boolean
---@field body string
---@field session table the web session, which is made if there is none
---@field user? string
---@field string fun(self: gempool.Request, name: string, default?: any): string
---@field int fun(self: gempool.Request, name: string, default?: any): integer
---@field number fun(self: gempool.Request, name: string, default?: any): number
---@field bool fun(self: gempool.Request, name: string, default?: any): boolean
---@field list fun(self: gempool.Request, name: string): any[]
---@field upload fun(self: gempool.Request, name: string): gempool.Upload
---@field json fun(self: gempool.Request): any
---@field header fun(self: gempool.Request, name: string): string?
---@field cookie fun(self: gempool.Request, name: string): string?
---@field find_session fun(self: gempool.Request): table?
---@field log_in fun(self: gempool.Request, user?: string): table
---@field log_out fun(self: gempool.Request)
---@field csrf_token fun(self: gempool.Request): string
---@field reply fun(self: gempool.Request, value: any, ...: string)
---@field status fun(self: gempool.Request, status: integer)
---@field set_header fun(self: gempool.Request, name: string, value: string, options?: { always?: boolean })
---@field set_cookie fun(self: gempool.Request, name: string, value: string?, options?: gempool.CookieOptions)
---@field send fun(self: gempool.Request, type: string, bytes: string)
---@field attachment fun(self: gempool.Request, file_name: string)
---@field page fun(self: gempool.Request, template: string, data?: any)
---@field redirect fun(self: gempool.Request, location: string, status?: integer)
---@field after_commit fun(self: gempool.Request, f: fun(request: gempool.Request))
---@field await fun(self: gempool.Request, task: table, timeout_ms: integer, f: fun(request: gempool.Request, task: table): any)
---@field [string] any what middleware has left for the handler

---@alias gempool.Handler fun(request: gempool.Request): any, ...
---@alias gempool.Middleware fun(request: gempool.Request, next: fun()): any, ...

---@class gempool.RouteOptions
---@field isolation? "snapshot"|"serializable"
---@field timeout_ms? integer
---@field csrf_exempt? boolean
---@field middleware? gempool.Middleware|gempool.Middleware[]

---@class gempool.TaskOptions
---@field forked? fun(argument: any): any
---@field attempts? integer
---@field backoff_ms? integer
---@field timeout_ms? integer
---@field at_once? integer
---@field queue_limit? integer
---@field keep_ms? integer
---@field keep_failed_ms? integer
---@field resource? string

---@class gempool.TaskInfo
---@field id string
---@field kind string
---@field attempts integer
---@field state? "queued"|"running"|"done"|"failed"
---@field argument? any
---@field result? any
---@field error? string
---@field error_message? string

---@class gempool.HttpOptions
---@field method? string
---@field body? string
---@field user? string
---@field password? string
---@field ca_file? string
---@field headers? table<string, string>
---@field timeout_ms? integer
---@field body_limit? integer
---@field redirects? integer
---@field must_succeed? boolean

---@class gempool.HttpReply
---@field status integer
---@field body string
---@field headers table<string, string>
---@field header_lists table<string, string[]>

---@class gempool.MailOptions
---@field from string
---@field to? string|string[]
---@field cc? string|string[]
---@field bcc? string|string[]
---@field from_name? string
---@field reply_to? string
---@field subject? string
---@field text? string
---@field html? string
---@field user? string
---@field password? string
---@field ca_file? string
---@field headers? table<string, string>
---@field timeout_ms? integer
---@field no_tls? boolean

-- Objects

---A list that is [] when empty.
---@param t? any[]
---@return any[]
function gem.array(t) end

---A map, ordered by its integer or string keys.
---@param t? table
---@return table
function gem.dict(t) end

---The class's table of methods. Calling it makes an instance.
---@param name string
---@param parent? table
---@return table
function gem.class(name, parent) end

---A number that many requests add to without conflict.
---@param value? integer
---@return gempool.Counter
function gem.counter(value) end

---A queue that many requests add to without conflict.
---@return gempool.Queue
function gem.queue() end

---A multiset that many requests add to without conflict.
---@return gempool.Bag
function gem.bag() end

---An object's id, or nil for a plain table.
---@param object any
---@return integer?
function gem.id(object) end

---The object with that id.
---@param id integer
---@return table?
function gem.find(id) end

---Its kind, such as "array" or "dict".
---@param object any
---@return string?
function gem.kind(object) end

---The name of its class.
---@param object any
---@return string?
function gem.class_of(object) end

---How many keys or elements it has.
---@param t table
---@return integer
function gem.size(t) end

---A plain copy of it, and of all that it leads to.
---@param value any
---@return any
function gem.copy(value) end

---Two transactions that both touch an object conflict.
---@param object table
function gem.touch(object) end

---An iterator over the reachable objects of a class.
---@param class_name string
---@return fun(): table
function gem.instances(class_name) end

---Like pairs, within bounds.
---@param collection table
---@param options? gempool.ScanOptions
---@return fun(): any, any, string?
function gem.scan(collection, options) end

---Indexes a dict, a bag or a table by paths such as "team.name nocase, score desc".
---@param collection table
---@param name string
---@param paths string
---@param options? { unique?: boolean }
---@return gempool.Index
function gem.new_index(collection, name, paths, options) end

---The index of that name.
---@param collection table
---@param name string
---@return gempool.Index?
function gem.index(collection, name) end

---Removes an index, and says whether there was one.
---@param collection table
---@param name string
---@return boolean
function gem.drop_index(collection, name) end

-- Collections

---Declares a collection; or with only a name, gives one that is declared.
---@param name string
---@param declaration? gempool.Declaration
---@return gempool.Collection
function gem.collection(name, declaration) end

---The stored declarations, by name.
---@return table<string, table>
function gem.collections() end

---The name of a record's collection.
---@param record any
---@return string?
function gem.collection_of(record) end

---Ends a declaration. The records stay, as plain objects.
---@param name string
---@return boolean
function gem.drop_collection(name) end

---An excerpt of a field around the words of a search, as escaped HTML.
---@param record gempool.Record
---@param field string
---@param text string
---@return string
function gem.snippet(record, field, text) end

---A time as "2030-01-31T09:30:00.000Z".
---@param seconds number
---@return string
function gem.time_text(seconds) end

-- Declarations, which are made as the application loads

---Answers requests. The handler returns its reply, and then the fields to follow.
---@param method string
---@param pattern string
---@param handler gempool.Handler
---@param options? gempool.RouteOptions
function gem.route(method, pattern, handler, options) end

---Runs around the handlers under a path.
---@param path string
---@param f gempool.Middleware
function gem.middleware(path, f) end

---Runs once, before the code that first has it serves.
---@param name string
---@param f fun(root: table)
---@param options? { compatible?: boolean }
function gem.migration(name, f, options) end

---The same, in a commit for each call until it returns true.
---@param name string
---@param f fun(root: table, progress: table): boolean
---@param options? { compatible?: boolean }
function gem.migration_in_steps(name, f, options) end

---Declares a Mustache template.
---@param name string
---@param text string
function gem.template(name, text) end

---Supplies a value to every page.
---@param name string
---@param f fun(request: gempool.Request): any
function gem.template_value(name, f) end

---Declares a kind of task.
---@param kind string
---@param f fun(argument: any): any
---@param options? gempool.TaskOptions
function gem.task(kind, f, options) end

---Runs every so often. Returning false commits and calls it again.
---@param name string
---@param interval_ms integer
---@param f fun(): boolean?
function gem.periodic(name, interval_ms, f) end

---Is called again and again, with a plain session.
---@param resource string
---@param f function
function gem.service(resource, f) end

---Runs before each commit. Returning false vetoes it.
---@param f fun(): boolean?
function gem.before_commit(f) end

---Handles the exceptions of a class.
---@param class string
---@param f fun(exception: gempool.Error): "resume"|"unwind"|"pass"|nil
---@param options? { server?: string }
function gem.handle(class, f, options) end

-- Requests and errors

---Aborts the request, and answers with an error. It does not return.
---@param status integer
---@param message? string
---@return any
function gem.refuse(status, message) end

---Ends a user's web sessions, and says how many there were.
---@param user string
---@return integer
function gem.log_out_everywhere(user) end

---Runs f while no other handler of this gem does.
---@param f function
---@param ... any
---@return any ...
function gem.exclusive(f, ...) end

---As pcall, with the error as a table.
---@param f function
---@param ... any
---@return boolean
---@return any|gempool.Error
---@return any ...
function gem.try(f, ...) end

---Raises an error of that class.
---@param class string
---@param message string
---@param hint? string
function gem.raise(class, message, hint) end

---Signals an exception that a handler may resume.
---@param class string
---@param message? string
function gem.signal(class, message) end

-- Transactions

---Runs f in a level that an error aborts alone.
---@param f function
---@return any ...
function gem.nested(f) end

---Outside a request: runs f and commits.
---@param f function
---@return any ...
function gem.transact(f) end

---Commits the innermost level.
---@return boolean
---@return gempool.Conflict[]?
function gem.commit() end

---Commits every level.
---@return boolean
---@return gempool.Conflict[]?
function gem.commit_all() end

---Commits, and releases all locks.
---@return boolean
---@return gempool.Conflict[]?
function gem.commit_and_unlock() end

---Drops the innermost level's changes.
function gem.abort() end

---Drops every level's changes.
function gem.abort_all() end

---Begins a transaction.
function gem.begin() end

---Begins a level.
function gem.begin_nested() end

---How many levels are open.
---@return integer
function gem.level() end

---Takes a new view, and keeps the changes.
---@return boolean
---@return gempool.Conflict[]?
function gem.continue() end

---Whether a commit would succeed now.
---@return boolean
---@return gempool.Conflict[]?
function gem.check_conflicts() end

---Why the last commit failed.
---@return gempool.Conflict[]
function gem.conflicts() end

---Gets or sets the transaction mode.
---@param name? "automatic"|"manual"|"transactionless"
---@return string
function gem.mode(name) end

---Gets or sets an option of the session.
---@param name string
---@param value? any
---@return any
function gem.option(name, value) end

---Makes the commit fail if another has changed the object.
---@param object table
function gem.read_strongly(object) end

---Deletes the objects that nothing leads to.
---@return integer freed
---@return integer live
function gem.collect() end

---The view's timestamp, or a time's.
---@param time_ms? integer
---@return integer
function gem.timestamp(time_ms) end

---Runs f with a view of the past.
---@param at integer
---@param f function
---@return any ...
function gem.as_of(at, f) end

---Begins a transaction that spans requests.
---@param name string
---@param options? { locking?: boolean, transient?: boolean }
---@return gempool.Continuation
function gem.new_continuation(name, options) end

---The continuation of that name.
---@param name string
---@return gempool.Continuation?
function gem.find_continuation(name) end

---The running continuation's own dict.
---@return table
function gem.park() end

-- Locks and events

---Locks an object, and says whether the lock is held.
---@param object table
---@param kind? "write"|"read"
---@param wait_ms? integer
---@return boolean
---@return "granted"|"dirty"|"denied"|"timed out"|"deadlock"
function gem.lock(object, kind, wait_ms) end

---Locks each element of a collection.
---@param collection table
---@param kind? "write"|"read"
---@return any ...
function gem.lock_elements(collection, kind) end

---Releases a lock.
---@param object table
function gem.unlock(object) end

---Releases the lock of each element.
---@param collection table
function gem.unlock_elements(collection) end

---Releases this session's locks.
function gem.unlock_all() end

---Gets or sets when a lock is released.
---@param object table
---@param when? "never"|"commit"|"commit or abort"
---@return string
function gem.release(object, when) end

---Sets that for each element.
---@param collection table
---@param when "never"|"commit"|"commit or abort"
function gem.release_elements(collection, when) end

---Keeps the locks that were to be released then.
---@param when "never"|"commit"|"commit or abort"
function gem.clear_release_set(when) end

---The kind of lock that this session has on the object.
---@param object table
---@return string?
function gem.own_lock(object) end

---The kind of lock that any session has on the object.
---@param object table
---@return string?
function gem.any_lock(object) end

---This session's locks.
---@param ... any
---@return table
function gem.own_locks(...) end

---Every session's locks.
---@param ... any
---@return table
function gem.all_locks(...) end

---The numbers of the sessions that have locked the object.
---@param object table
---@return integer[]
function gem.lock_owners(object) end

---Asks for an event when another session changes the object.
---@param object table
function gem.watch(object) end

---Watches each element of a collection.
---@param collection table
function gem.watch_elements(collection) end

---Whether this session watches the object.
---@param object table
---@return boolean
function gem.is_watched(object) end

---Stops watching an object.
---@param object table
function gem.unwatch(object) end

---Stops watching any.
function gem.unwatch_all() end

---Waits for changes and signals.
---@param timeout_ms? integer
---@return table[]
function gem.events(timeout_ms) end

---This session's number.
---@return integer
function gem.session_number() end

---Sends a signal to another session.
---@param session integer
---@param number integer
---@param text? string
---@return any
function gem.send_signal(session, number, text) end

-- Tasks and clients

---Queues a task. The second result says that its id was in use.
---@param kind string
---@param argument? any
---@param options? { id?: string, run_at_ms?: integer, delay_ms?: integer, application?: string }
---@return table
---@return boolean?
function gem.submit(kind, argument, options) end

---Describes a task, or the running one.
---@param task? table
---@return gempool.TaskInfo
function gem.task_info(task) end

---The task with that id.
---@param id string
---@return table?
function gem.find_task(id) end

---The tasks of a kind that are in a state.
---@param kind string?
---@param state "queued"|"running"|"done"|"failed"
---@return table[]
function gem.list_tasks(kind, state) end

---Cancels a task that is queued.
---@param task table
---@return boolean
function gem.cancel_task(task) end

---Queues a failed task again.
---@param task table
---@return boolean
function gem.retry_task(task) end

---Waits until the tasks have ended.
---@param tasks table[]
---@param timeout_ms? integer
---@return boolean
function gem.wait_for_tasks(tasks, timeout_ms) end

---Sleeps, at most until the gem is stopped.
---@param ms integer
---@return any
function gem.pause(ms) end

---Whether the gem has been told to stop.
---@return boolean
function gem.stopping() end

---Makes an HTTP request.
---@param url string
---@param options? gempool.HttpOptions
---@return gempool.HttpReply
function gem.http(url, options) end

---Sends a message.
---@param server string
---@param options gempool.MailOptions
function gem.mail(server, options) end

-- The rest

---A value as a reply would have it.
---@param value any
---@param ... string
---@return string
function gem.json.encode(value, ...) end

---The value of a JSON text.
---@param text string
---@return any
function gem.json.decode(text) end

---Adds to the object log.
---@param priority string
---@param label string
---@param value? any
---@param tag? string
function gem.log(priority, label, value, tag) end

---The entry with that id.
---@param id any
---@return table?
function gem.log_find(id) end

---The entry after that one.
---@param id? any
---@return table?
function gem.log_after(id) end

---The entry before that one, or the newest.
---@param id? any
---@return table?
function gem.log_before(id) end

---Removes an entry.
---@param id any
---@return any
function gem.log_remove(id) end

---Waits until this process's entries are stored.
---@return any
function gem.log_flush() end

---The setting app.KEY.
---@param key string
---@param default? any
---@return any
function gem.setting(key, default) end

---A template as a string.
---@param template string
---@param data? any
---@return string
function gem.render(template, data) end

---The time, which a test can set.
---@return integer
function gem.now_ms() end

---An Argon2id hash.
---@param password string
---@return string
function gem.hash_password(password) end

---Whether the password is right. For an unknown user, pass a nil hash.
---@param hash string?
---@param password string
---@return boolean
function gem.verify_password(hash, password) end

---A token that cannot be guessed, safe in a URL.
---@return string
function gem.random_token() end

---Random bytes.
---@param count integer
---@return string
function gem.random_bytes(count) end

---The bytes of a signature.
---@param key string
---@param text string
---@return string
function gem.hmac(key, text) end

---Compares in constant time.
---@param a string
---@param b string
---@return boolean
function gem.secrets_equal(a, b) end

---Bytes in hexadecimal.
---@param bytes string
---@return string
function gem.hex(bytes) end

---Bytes in base64.
---@param bytes string
---@return string
function gem.base64(bytes) end

---Text as a part of a URL.
---@param text string
---@return string
function gem.url_escape(text) end

---Whether mail could be sent to it.
---@param text string
---@return boolean
function gem.is_mail_address(text) end

---As `gempool start`.
---@param name? string
---@param port? integer
---@return any
function gem.start_server(name, port) end

---As `gempool stop`.
---@param name? string
---@param port? integer
---@return any
function gem.stop_server(name, port) end

---As `gempool restart`.
---@param name? string
---@param port? integer
---@return any
function gem.restart_server(name, port) end

-- Only in the shell and in tests

---Prints a value.
---@param value any
---@param limits? { depth?: integer, members?: integer, text?: integer, total?: integer }
function gem.show(value, limits) end

---The same, as a string.
---@param value any
---@param limits? { depth?: integer, members?: integer, text?: integer, total?: integer }
---@return string
function gem.inspect(value, limits) end

---Another session. Every function of gem is a method of it.
---@param options? table
---@return any
function gem.login(options) end

---Makes a session the one that gem means, and returns the one that was.
---@param session any
---@return any
function gem.use(session) end

---What `gempool status --json` says.
---@param name? string
---@return table
function gem.status(name) end

---What `gempool types` prints.
---@return string
function gem.types() end

return gem
