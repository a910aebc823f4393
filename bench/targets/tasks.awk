# The targets of bench/run-tasks.

END {
    at_least("gempool/tasks", "gempool/mark/64", 0.5)
    at_least("gempool-4/tasks", "gempool/tasks", 0.9) # no slower, within the noise
}
