# The targets of bench/run-bank.

END {
    at_least("gempool/read/64", "ceiling/read/64", 0.9)
    at_least("gempool/read/64", "tarantool/read/64", 1)
    at_least("gempool/transfer/64", "tarantool/transfer/64", 1.4)
    at_least("gempool/transfer/64", best("php-pg(-few)?/transfer/64", RATE), 5)
    at_least("gempool/counter/64", "tarantool/counter/64", 1)
    at_least("gempool-cart/session/64", best("php-pg(-few)?/session/64", RATE), 3)
    at_least("gempool-slow/transfer/64", "php-pg-slow/transfer/64", 3)
    at_least("gempool-1m/transfer/64", "gempool/transfer/64", 0.8)
    at_least("gempool-100k/zipf/64", "tarantool-100k/zipf/64", 1)
    at_least("gempool-100k-16/zipf/64", "tarantool-100k/zipf/64", 1)

    for (c = 1; c <= cases; c++) {
        name = order[c]
        if (sub(/-before/, "", name))
            at_least(name, order[c], 1)
    }

    split("read transfer counter", workloads)
    for (w = 1; w <= 3; w++)
        at_least("gempool-lua/" workloads[w] "/64", "gempool/" workloads[w] "/64", 0.75)
    for (w = 1; w <= 3; w++) {
        load = "/" workloads[w]
        below("gempool" load "/64", best("php-[a-z]+(-few)?" load "/64", P99), P99, "p99", 1)
        below("gempool" load "/1", best("php-[a-z]+(-few)?" load "/1", LATENCY), LATENCY, "latency", 1)
    }
    below("gempool-cart/session/64", best("php-pg(-few)?/session/64", P99), P99, "p99", 1)
    below("gempool-slow/transfer/64", "php-pg-slow/transfer/64", P99, "p99", 1)

    # Each of these is 15 to 1,000 times the size of the usual case. Cost that grew with size would show.
    for (w = 1; w <= 3; w++) {
        load = "/" workloads[w]
        below("gempool" load "/1000", "gempool" load "/64", CPU, "CPU a request", 2)
        below("gempool-64" load "/64", "gempool" load "/64", CPU, "CPU a request", 32)
        below("gempool-10m" load "/64", "gempool-1m" load "/64", CPU, "CPU a request", 10)
    }

    if ("memory/idle" in noted)
        verdict(noted["memory/idle"] < 5,
            sprintf("an idle gem has %.1f MB of its own; wanted under 5", noted["memory/idle"]))
    if ("memory/10" in noted)
        verdict(noted["memory/10"] < 1.05 * noted["memory/2"],
            sprintf("memory went from %.1f MB, a fifth into the run, to %.1f; wanted under 5%% more",
                noted["memory/2"], noted["memory/10"]))
}
