"""`jaxclar demo`."""

import argparse
import time

import jax
import numpy as np

import jaxclar
from jaxclar._cli.write import PICTURE_SUFFIXES, check_target
from jaxclar._status import Status


def run(options: argparse.Namespace) -> None:
    """Cluster a corrupted union of subspaces, twice, to time it with and without compiling."""
    if options.plot:
        check_target(options.plot, PICTURE_SUFFIXES, [])
    key = jax.random.key(0)
    X, truth = jaxclar.union_of_subspaces(
        key, 5, samples=40, features=100, dim=4, noise=0.05, corruption=0.03, dtype=np.float32
    )
    print("200 samples near 5 subspaces of dimension 4 in 100; 3 % of the entries are corrupted")
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(jaxclar.cluster(X, 5, lam=0.005, norm="l1", key=key))
        seconds.append(time.perf_counter() - start)
    print(f"error       {100 * jaxclar.clustering_error(truth, result.labels):.2f} %")
    print(f"iterations  {result.n_iter} ({Status(int(result.status)).message})")
    print(f"time        {seconds[1]:.3f} s ({seconds[0]:.1f} s the first time, with compilation)")
    if options.plot:
        jaxclar.plot(result, options.plot)
