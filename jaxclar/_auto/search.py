"""From prepared samples to labels, choosing whatever the caller left to "auto"."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxclar._auto import count, rule
from jaxclar._auto.choice import Choice, choose
from jaxclar._auto.path import pick, trace_path
from jaxclar._auto.rule import RULE
from jaxclar._auto.scoring import evidence
from jaxclar._base.factors import Spectrum
from jaxclar._graph.affinity import factor_affinity
from jaxclar._graph.forms import Dense
from jaxclar._graph.kmeans import draw
from jaxclar._graph.ncut import cut, k_in_range
from jaxclar._graph.neighbours import WHOLE
from jaxclar._runtime import host
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.solution import Options
from jaxclar._solver.solve import screen_numbers
from jaxclar._stages.plan import Plan, Request
from jaxclar._stages.representation import Representation, represent
from jaxclar._stages.samples import Samples
from jaxclar._status import Status, failed, first_status


class Found(NamedTuple):
    """Labels for some `Samples`, and how they came about."""

    choice: Choice
    representation: Representation
    cut_short: Any  # as in `Count`


def _screen(samples: Samples, request: Request, plan: Plan) -> tuple[Request, Array]:
    """The checks on traced settings. Those of an eager call have raised already."""
    if host.is_eager(request):
        return request, samples.status
    numbers, sound = screen_numbers(jax.lax.stop_gradient(request.numbers), plan.options)
    sound &= plan.choose_k | k_in_range(jnp.asarray(request.k), plan.max_k, samples.mask)
    cases = (failed(samples.status), samples.status), (~sound, Status.INVALID_ARGUMENT)
    return request._replace(numbers=numbers), first_status(*cases, default=samples.status)


def _factors(path: Representation, samples: Samples) -> Spectrum:
    shared = path.K.V is None and samples.basis is not None
    return path.K._replace(V=samples.basis.V if shared else path.K.V, mask=samples.mask)  # type: ignore[union-attr]


def stacked(K: Spectrum) -> Spectrum:
    """One factor as a path of one point."""
    return K._replace(values=K.values[None], null=K.null[None])


def _estimate_k(
    factors: Spectrum, ranks: Any, samples: Samples, request: Request, plan: Plan
) -> count.Count:
    return count.estimate(factors, ranks, samples.active, (request.min_k, request.k), plan.cutting)


@compiled("phi")
def _whole_graph(K: Spectrum, phi: float) -> Dense:
    return Dense(factor_affinity(K, phi))


def _as_in_the_paper(samples: Samples, request: Request, status: Array, plan: Plan) -> Found:
    found, k, cut_short = (
        represent(samples, request.numbers, status, plan.options),
        request.k,
        False,
    )
    if plan.choose_k:
        k, cut_short = _estimate_k(stacked(found.K), None, samples, request, plan)
    draws = draw(request.key, plan.max_k, plan.n_init)
    labels = cut(_whole_graph(found.K, plan.phi), samples.mask, k, draws)
    return Found(Choice(labels, None, k, np.int32(0), WHOLE), found, cut_short)


def _by_the_rule(samples: Samples, request: Request, status: Array, plan: Plan) -> Found:
    (k, _, key, numbers), basis, cut_short = request, samples.basis, False
    assert basis is not None
    if plan.choose_k:  # on the Frobenius path, which costs no dense solve
        ranks = rule.count_ranks(plan.max_k)
        light = Options("fro", "logdet", plan.options.max_iter)
        path = trace_path(samples, ranks, np.int32(1), numbers, status, light)
        k, cut_short = _estimate_k(_factors(path, samples), ranks, samples, request, plan)
    ranks = np.array(RULE.ranks if plan.diagonal else RULE.robust_ranks, np.float32)
    path = trace_path(samples, ranks, k, numbers, status, plan.options)
    recipes = rule.for_path(plan.diagonal, len(samples.mask))
    data = evidence(samples, k, plan.max_k)
    choice = choose(_factors(path, samples), recipes, data, samples.original, k, key, plan.cutting)
    return Found(choice, pick(path, choice.point).on(basis.V, samples.mask), cut_short)


def search(samples: Samples, request: Request, plan: Plan) -> Found:
    """Representation, graph, embedding and labels. With lam and k given, as in the paper."""
    request, status = _screen(samples, request, plan)
    return (_by_the_rule if plan.choose_lam else _as_in_the_paper)(samples, request, status, plan)
