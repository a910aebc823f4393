-- wrk's script for the bank's workloads. Its arguments are the workload and the number of accounts.
-- Requests are made beforehand, so that wrk takes as little of the machine as it can.
local form = { ["Content-Type"] = "application/x-www-form-urlencoded" }

local workloads = {
  read = function(accounts)
    return wrk.format("GET", "/accounts/" .. math.random(accounts))
  end,
  transfer = function(accounts)
    local from = math.random(accounts)
    local to = (from + math.random(accounts - 1) - 1) % accounts + 1
    return wrk.format("POST", "/transfer", form, ("from=%d&to=%d&amount=1"):format(from, to))
  end,
  counter = function()
    return wrk.format("POST", "/counter", form, "")
  end,
}

local requests, at = {}, 0

function init(args)
  math.randomseed(1)
  for i = 1, 65536 do
    requests[i] = workloads[args[1]](tonumber(args[2]))
  end
end

function request()
  at = at % #requests + 1
  return requests[at]
end

-- One line for bench/run: requests, requests a second, p99 in milliseconds, failures.
function done(summary, latency)
  local errors = summary.errors
  local failures = errors.connect + errors.read + errors.write + errors.status + errors.timeout
  io.write(("result %d %.0f %.2f %d\n"):format(summary.requests, summary.requests / summary.duration * 1e6,
    latency:percentile(99) / 1000, failures))
end
