noinst_LTLIBRARIES += liblua_binding.la
liblua_binding_la_SOURCES = \
	fcgi-worker/lua/arguments.c fcgi-worker/lua/arguments.h \
	fcgi-worker/lua/blocks.h \
	fcgi-worker/lua/boundary.c \
	fcgi-worker/lua/builtins.c fcgi-worker/lua/builtins.h \
	fcgi-worker/lua/cache_keys.c fcgi-worker/lua/cache_keys.h \
	fcgi-worker/lua/catch.c \
	fcgi-worker/lua/clients.c \
	fcgi-worker/lua/collections.c fcgi-worker/lua/collections.h \
	fcgi-worker/lua/continuations.c \
	fcgi-worker/lua/copy.c fcgi-worker/lua/copy.h \
	fcgi-worker/lua/declare.c fcgi-worker/lua/declare.h \
	fcgi-worker/lua/events.c \
	fcgi-worker/lua/finalizers.c fcgi-worker/lua/finalizers.h \
	fcgi-worker/lua/frozen.c fcgi-worker/lua/frozen.h \
	fcgi-worker/lua/heap.c fcgi-worker/lua/heap.h \
	fcgi-worker/lua/json.c fcgi-worker/lua/json.h \
	fcgi-worker/lua/library_settings.c fcgi-worker/lua/library_settings.h \
	fcgi-worker/lua/limits.c fcgi-worker/lua/limits.h \
	fcgi-worker/lua/lists.c \
	fcgi-worker/lua/locks.c \
	fcgi-worker/lua/modules.c fcgi-worker/lua/modules.h \
	fcgi-worker/lua/objects.c fcgi-worker/lua/objects.h \
	fcgi-worker/lua/pool.c fcgi-worker/lua/pool.h \
	fcgi-worker/lua/proxy.c fcgi-worker/lua/proxy.h \
	fcgi-worker/lua/queries.c \
	fcgi-worker/lua/query_loops.c \
	fcgi-worker/lua/records.c \
	fcgi-worker/lua/reply.c \
	fcgi-worker/lua/request.c fcgi-worker/lua/request.h \
	fcgi-worker/lua/reset.c fcgi-worker/lua/reset.h \
	fcgi-worker/lua/run.c fcgi-worker/lua/run.h \
	fcgi-worker/lua/scan.c fcgi-worker/lua/scan.h \
	fcgi-worker/lua/seal.c fcgi-worker/lua/seal.h \
	fcgi-worker/lua/services.c \
	fcgi-worker/lua/sharing.c fcgi-worker/lua/sharing.h \
	fcgi-worker/lua/store.c fcgi-worker/lua/store.h \
	fcgi-worker/lua/tables.c fcgi-worker/lua/tables.h \
	fcgi-worker/lua/task_list.c fcgi-worker/lua/task_list.h \
	fcgi-worker/lua/tasks.c \
	fcgi-worker/lua/trace.c fcgi-worker/lua/trace.h \
	fcgi-worker/lua/transactions.c \
	fcgi-worker/lua/traversal.c fcgi-worker/lua/traversal.h \
	fcgi-worker/lua/undo.c fcgi-worker/lua/undo.h \
	fcgi-worker/lua/vm.c fcgi-worker/lua/vm.h \
	fcgi-worker/lua/watches.c fcgi-worker/lua/watches.h
liblua_binding_la_CPPFLAGS = $(AM_CPPFLAGS) $(LUA_CFLAGS)
liblua_binding_la_LIBADD = $(LUA_LIBS) $(JANSSON_LIBS) $(TALLOC_LIBS)

pkglibexec_PROGRAMS += gempool-lua-gem
gempool_lua_gem_SOURCES = fcgi-worker/lua/main.c
gempool_lua_gem_CPPFLAGS = $(liblua_binding_la_CPPFLAGS)
gempool_lua_gem_LDADD = liblua_binding.la libgempool.la
