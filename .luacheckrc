std = "lua54"
max_line_length = 120
files["tests/lua"] = { read_globals = { gem = { other_fields = true, read_only = false } } }
files["bench/peers/tarantool-*.lua"] = { read_globals = { "box" } }
