# Tests of what sites need.
