"""Makes each machine's bundle from a site file. Start at `provision`."""
