# Turns a benchmark's results into a table of medians, and has the functions with which bench/targets judges them.
# A line is a case and one round's figures, or a name and one number. A target whose cases were not run is left out.

BEGIN { RATE = 2; LATENCY = 3; P99 = 4; LONGEST = 5; CPU = 6; MEMORY = 7 }

NF == 2 { noted[$1] = $2; next }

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

function noted_at_most(a, b, most,    r) {
    if (!(a in noted && b in noted))
        return
    r = noted[a] / noted[b]
    verdict(r <= most, sprintf("%s, %.0f MB, is %.2f of %s, %.0f MB; wanted %.2f at most", a, noted[a], r, b, noted[b], most))
}

function rounded(rate) {
    return sprintf(rate < 1000 ? "%.1f" : "%.0f", rate)
}

END {
    if (cases > 0)
        printf "%-28s %10s %15s %9s %8s %8s %7s %5s\n", "stack/workload/connections", "requests/s", "range", "median ms",
            "p99 ms", "longest", "CPU us", "MB"
    for (c = 1; c <= cases; c++) {
        name = order[c]
        rate = rounded(median(name, RATE))
        range = rounded(sorted[1]) "-" rounded(sorted[rounds[name]])
        printf "%-28s %10s %15s %9.2f %8.2f %8.1f %7.0f %5.0f\n", name, rate, range, median(name, LATENCY),
            median(name, P99), median(name, LONGEST), median(name, CPU), median(name, MEMORY)
    }
    print ""
}
