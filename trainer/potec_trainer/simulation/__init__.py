"""Worlds whose true rewards are known, for the demo, the experiments and the benchmarks. Training never sees them.

Published figures rest on what each world draws for a seed. So keep the order of the calls to a world's generator.
"""
