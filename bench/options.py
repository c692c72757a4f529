"""What the command line and the environment ask of this run."""

import os
import sys

BINARY = os.path.abspath(sys.argv[1])
PARTS = sys.argv[2:]
# Another build to measure in the same run, or nothing.
EARLIER = os.environ.get("BENCH_EARLIER", "")
# One round and short waits. This shows that the parts work, and its figures mean little.
QUICK = bool(os.environ.get("BENCH_QUICK"))
ROUNDS = int(os.environ.get("ROUNDS", 21))
