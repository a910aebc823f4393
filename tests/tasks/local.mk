# Task gems and maintenance.
