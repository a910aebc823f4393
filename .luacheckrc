std = "lua54"
max_line_length = 120
files["tests/lua"] = { read_globals = { gem = { other_fields = true, read_only = false } } }
files["bench/peers/tarantool-*.lua"] = { read_globals = { "box" } }
-- Definitions for an editor: each annotation is one line, and the functions have no bodies.
files["types"] = { max_comment_line_length = false, unused = false }
