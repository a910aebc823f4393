# The targets of bench/run-collections.

function writers(what, label) {
    if (("write-p99/" what) in noted)
        verdict(noted["write-p99/" what] < 100, sprintf("writers had a p99 of %.1f ms in the %.0f s that %s took to " \
            "build; wanted under 100", noted["write-p99/" what], noted["build-seconds/" what], label))
}

function search(kind,    ours, theirs) {
    if (!((kind "/gempool") in noted))
        return
    ours = noted[kind "/gempool"]
    theirs = noted[kind "/fts5"]
    verdict(ours <= 2 * theirs, sprintf("a search (%s) takes %.3f ms, %.2f of FTS5's time; wanted 2 at most", kind, ours,
        ours / theirs))
}

END {
    split("show/64 list/64 post/64 sum/1 load/1", workloads)
    for (t = 1; t in workloads; t++)
        at_least("gempool-declared/" workloads[t], "gempool/" workloads[t], 0.9)
    writers("index", "an index")
    writers("words", "an index of words")
    split("rare-word middling-word common-word two-words rare-and-common phrase prefix count", kinds)
    for (t = 1; t in kinds; t++)
        search(kinds[t])
    noted_at_most("words/gempool", "words/fts5", 3)
}
