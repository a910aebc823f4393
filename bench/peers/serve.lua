-- The least HTTP that nginx needs of Tarantool. Returns a function that serves `answer(route, form)` on a port.
local socket = require "socket"

return function(port, answer)
  socket.tcp_server("127.0.0.1", port, {
    prepare = function() return 1024 end, -- the backlog
    handler = function(peer)
      peer:setsockopt("tcp", "TCP_NODELAY", true)
      while true do
        local head = peer:read("\r\n\r\n")
        if head == nil or head == "" then return end

        local length = tonumber(head:match "Content%-Length: (%d+)") or 0
        local body = answer(head:match "^%u+ %S+", length > 0 and peer:read(length) or "")
        peer:write(("HTTP/1.1 %s\r\nContent-Type: application/json\r\nContent-Length: %d\r\n\r\n%s"):format(
          body and "200 OK" or "422 Refused", #(body or ""), body or ""))
        -- The next request cannot have come yet, so this saves a read that would find nothing.
        peer:readable()
      end
    end,
  })
end
