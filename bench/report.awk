# Turns bench/run's results into a table of medians, and judges each target whose cases were run.
# A line is a case and one round's figures, or memory/SAMPLE and megabytes.

BEGIN { RATE = 2; LATENCY = 3; P99 = 4; CPU = 5; MEMORY = 6 }

$1 ~ /^memory\// { memory[substr($1, 8)] = $2; next }

{
    if (!($1 in rounds))
        order[++cases] = $1
    rounds[$1]++
    for (column = RATE; column <= MEMORY; column++)
        figure[$1, column, rounds[$1]] = $column
}

# Sorts v[1..n] as it goes.
function median_of(v, n,    i, j, held) {
    for (i = 2; i <= n; i++) {
        held = v[i]
        for (j = i; j > 1 && v[j - 1] > held; j--)
            v[j] = v[j - 1]
        v[j] = held
    }
    return (v[int((n + 1) / 2)] + v[int(n / 2) + 1]) / 2
}

function median(name, column,    i) {
    for (i = 1; i <= rounds[name]; i++)
        sorted[i] = figure[name, column, i] + 0
    return median_of(sorted, rounds[name])
}

# The median of the rounds' own ratios, which drift between rounds does not move.
function ratio(a, b, column,    i) {
    for (i = 1; i <= rounds[a]; i++)
        sorted[i] = figure[a, column, i] / figure[b, column, i]
    return median_of(sorted, rounds[a])
}

function verdict(met, text) {
    printf "%-7s %s\n", met ? "met" : "MISSED", text
}

function at_least(a, b, least,    r) {
    if (!(a in rounds && b in rounds))
        return
    r = ratio(a, b, RATE)
    verdict(r >= least, sprintf("rate of %s is %.2f of %s; wanted %.2f or more", a, r, b, least))
}

function below(a, b, column, label, most,    r) {
    if (!(a in rounds && b in rounds))
        return
    r = ratio(a, b, column)
    verdict(r < most, sprintf("%s of %s is %.2f of %s; wanted under %.2f", label, a, r, b, most))
}

# Of the cases that match a pattern, the one with the best median: the highest rate, or the lowest of the rest.
function best(pattern, column,    name, found, sign) {
    sign = column == RATE ? -1 : 1
    for (name in rounds)
        if (name ~ "^" pattern "$" && (found == "" || sign * median(name, column) < sign * median(found, column)))
            found = name
    return found
}

END {
    if (cases > 0)
        printf "%-26s %10s %15s %9s %8s %7s %7s\n", "stack/workload/connections", "requests/s", "range", "median ms",
            "p99 ms", "CPU us", "MB"
    for (c = 1; c <= cases; c++) {
        name = order[c]
        rate = median(name, RATE)
        range = sorted[1] "-" sorted[rounds[name]]
        printf "%-26s %10.0f %15s %9.2f %8.2f %7.0f %7.0f\n", name, rate, range, median(name, LATENCY),
            median(name, P99), median(name, CPU), median(name, MEMORY)
    }

    print ""
    at_least("gempool/read/64", "ceiling/read/64", 0.9)
    at_least("gempool/read/64", "tarantool/read/64", 1)
    at_least("gempool/transfer/64", "tarantool/transfer/64", 1.25)
    at_least("gempool/transfer/64", best("php-pg(-few)?/transfer/64", RATE), 5)
    at_least("gempool/counter/64", "tarantool/counter/64", 1)
    at_least("gempool-cart/session/64", best("php-pg(-few)?/session/64", RATE), 3)
    at_least("gempool-slow/transfer/64", "php-pg-slow/transfer/64", 3)
    at_least("gempool-1m/transfer/64", "gempool/transfer/64", 0.6)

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

    if ("idle" in memory)
        verdict(memory["idle"] < 5, sprintf("an idle gem has %.1f MB of its own; wanted under 5", memory["idle"]))
    if (10 in memory)
        verdict(memory[10] < 1.05 * memory[2],
            sprintf("memory went from %.1f MB, a fifth into the run, to %.1f; wanted under 5%% more", memory[2], memory[10]))
}
