# The targets of bench/run-stalls.

function stall(name, beside) {
    verdict(noted[name] < 1000, sprintf("the longest write beside %s took %.0f ms, %.1f times the longest alone; " \
        "wanted under a second", beside, noted[name], noted[name] / noted["stall/alone"]))
}

END {
    stall("stall/commit", "a large commit")
    stall("stall/compact", "a compaction")
}
