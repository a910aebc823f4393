-- A module that a handler is the first to require.
return { list = {} }
