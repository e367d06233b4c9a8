"""Speed and memory, measured beside the peers in one run. Linux only."""
