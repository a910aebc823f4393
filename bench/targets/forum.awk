# The targets of bench/run-forum.

END {
    split("show/64 1.2 list/64 1.2 add/64 1 sum/1 0.7 sum/64 0.7 load/1 0.5 load/64 0.5", wanted)
    for (t = 1; t in wanted; t += 2)
        at_least("gempool/" wanted[t], "tarantool/" wanted[t], wanted[t + 1])
    noted_at_most("memory/gempool", "memory/tarantool", 1.5)
    noted_at_most("file/gempool", "file/sqlite", 1.5)

    split("after-reading after-adding", moments)
    for (t = 1; t in moments; t++) {
        own = noted["gem/" moments[t]]
        verdict(own < 10, sprintf("a gem has %.1f MB of its own %s; wanted under 10", own, moments[t]))
    }
}
