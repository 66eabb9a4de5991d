"""Speed, memory and accuracy, beside a peer in the same run. `make bench ONLY=bounds` runs one."""
