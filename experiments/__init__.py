"""The paper's experiments and the benchmarks. Run `python -m experiments --help`."""
