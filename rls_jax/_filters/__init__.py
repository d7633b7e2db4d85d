"""The protocol, and one recursion a file. A filter knows one channel and nothing else."""
