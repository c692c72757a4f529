"""The parts of the benchmark. Each starts its own servers and prints its own rows."""
