"""Lowering for GPU and TPU. It proves that the programs are portable, not that they ran there."""

import re

import jax
import numpy as np
import pytest

import jaxclar
from jaxclar._graph import neighbours
from jaxclar._samples import views
from tests.helpers import finish, start_python

DATA = jax.ShapeDtypeStruct((20, 80), np.float32)


def loss(norm):
    def value(X):
        W = jaxclar.affinity(jaxclar.solve(X, 1.0, norm, differentiable=True))
        return jaxclar.unsupervised_loss(W, 3)

    return jax.grad(value)


PROGRAMS = {
    "solve fro": lambda X: jaxclar.solve(X, 1.0)[:2],
    "solve l1": lambda X: jaxclar.solve(X, 1.0, "l1")[:2],
    "cluster": lambda X: jaxclar.cluster(X, 3, 1.0).labels,
    "cluster landmarks": lambda X: jaxclar.cluster(X, 3, 1.0, "l21", route="landmarks").labels,
    "neighbours": lambda X: neighbours.nearest_anywhere(
        jax.numpy.tile(X, 50).T, signed=True, count=17, approximate=True
    ),
    "the rooted view": lambda X: views.basis_of(X, is_rooted=True, width=4),
    "gaps and subspaces": lambda X: jaxclar.subspaces(
        jaxclar.complete(X).X, np.arange(80) % 2, norm="l1"
    ).denoise(X, "l1"),
    "gradient fro": loss("fro"),
    "gradient l1": loss("l1"),
    "baselines": lambda X: [
        getattr(jaxclar.baselines, name)(X, 3).labels for name in ("lrr", "ssc", "lrsc", "lsa")
    ],
}


def lowered(program, platform):
    return jax.export.export(jax.jit(program), platforms=[platform])(DATA).mlir_module()


def reduced_products(text):
    products = re.findall(r"stablehlo\.dot_general.*", text)
    assert products
    return [line for line in products if "precision = [HIGHEST, HIGHEST]" not in line]


@pytest.mark.system
@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("name", PROGRAMS)
def test_export(name, platform):
    text = lowered(PROGRAMS[name], platform)
    assert not re.search(r"[<x](f64|bf16|f16)>", text)
    assert not re.search(r"custom_call @\w*(callback|lapack)|stablehlo\.(send|recv|outfeed)", text)
    assert not reduced_products(text)


def test_the_user_can_opt_out_of_full_precision():
    with jax.default_matmul_precision("bfloat16"):
        assert reduced_products(lowered(PROGRAMS["solve l1"], "tpu"))


def test_importing_changes_no_setting_and_loads_nothing_heavy():
    code = """
import os, sys, jax
before = dict(jax.config.values), dict(os.environ)
import jaxclar
assert (jax.config.values, os.environ) == before
jax.config.update("jax_num_cpu_devices", 3)  # fails if the import touched a device
print(sorted({"sklearn", "pandas", "matplotlib"} & set(sys.modules)))
"""
    assert finish(start_python("-c", code))[0] == "[]\n"


@pytest.mark.system
@pytest.mark.usefixtures("x64")
def test_a_lower_precision_chosen_for_float32_leaves_float64_problems_alone():
    data = jax.ShapeDtypeStruct((2000, 128), np.float64)
    with jax.default_matmul_precision("tensorfloat32"):
        program = jax.jit(lambda X: jaxclar.solve(X, 1.0, "l1").Z)
        text = jax.export.export(program, platforms=["cuda"])(data).mlir_module()
    assert re.search(r"dot_general.*xf32>", text)
    assert not [line for line in reduced_products(text) if "xf32>" in line]
