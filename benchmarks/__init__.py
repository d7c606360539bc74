"""Speed and memory, each beside a yardstick measured in the same run. `make benchmark` prints the table."""
