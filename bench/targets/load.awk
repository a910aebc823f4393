# The target of bench/run-load.

END {
    at_least("gempool/load", "sqlite/load", 0.2)
}
