# The targets of bench/run-large-forum.

END {
    split("show list add cold-show", workloads)
    for (w = 1; w in workloads; w++)
        at_least("gempool/" workloads[w] "/64", best("php-pg(-few)?/" workloads[w] "/64", RATE), 2)
}
