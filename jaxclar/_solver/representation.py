"""Z for one lam, in the cheapest form that the graph can use. The solver itself is always JAX's."""

from typing import Any, NamedTuple

from jaxclar._arrays.backend import Array, namespace
from jaxclar._arrays.factors import Basis, Spectrum, modulus, weighted_squares
from jaxclar._arrays.numerics import divide, length, root
from jaxclar._runtime import host, padding
from jaxclar._runtime.compilation import compiled
from jaxclar._solver.diagonal import run_scalars
from jaxclar._solver.routes import in_units, solve_screened
from jaxclar._solver.solution import History, Numbers, Options
from jaxclar._status import failed


class Representation(NamedTuple):
    """A solution on some samples."""

    Z: Array | Spectrum
    K: Spectrum  # (Z Z')^(1/2), or zero after a failure
    E: Array  # if Z is a `Spectrum`, the vector e of E = U diag(s e) V'
    n_iter: Array
    status: Array
    numbers: Numbers  # what the solver was given
    history: History | None

    @property
    def is_factored(self) -> bool:
        """Whether the solve ran on the singular values of the data alone."""
        return isinstance(self.Z, Spectrum)

    def on(self, basis: Basis | None, mask: Array) -> "Representation":
        """Attach the samples, which a solve on singular values has not seen."""
        if basis is None or not self.is_factored:
            return self._replace(K=self.K._replace(mask=mask))
        K = self.K._replace(V=basis.V, mask=mask)
        return self._replace(Z=self.Z._replace(V=basis.V, mask=mask), K=K)


def _unless_failed(K: Spectrum, status: Array) -> Spectrum:
    where, bad = namespace(K, status).where, failed(status)
    return K._replace(values=where(bad, 0, K.values), null=where(bad, 0, K.null))


@compiled
def _scalars(t: Array, n: Array, numbers: Numbers, status: Array, *, options: Options) -> Any:
    run = run_scalars(t, n, in_units(numbers, numbers.unit), status, options)[1]
    return run.state.Z, run.state.E, run.n_iter, run.status, run.history


def on_scalars(
    s: Array, n: Array, numbers: Numbers, status: Array, options: Options
) -> Representation:
    """Solve for n samples with the singular values s. The numbers must have a unit.

    It adds zeros, which stand for the null space, so that few programs serve all sizes.
    """
    r, xp = len(s), namespace(s, numbers.unit)
    t = xp.pad((s / numbers.unit) ** 2, (0, max(256, 1 << r.bit_length()) - r))
    found = _scalars(t, n, numbers, status, options=options)
    z, e, n_iter, status, history = host.fetch(found)
    Z = Spectrum(None, z[:r], z[-1], None)
    K = _unless_failed(modulus(Z), status)
    return Representation(Z, K, e[:r], n_iter, status, numbers, history)


@compiled
def _matrices(X: Array, mask: Array, numbers: Numbers, status: Array, *, options: Options) -> Any:
    solution = solve_screened(X, mask, numbers, status, None, options)
    return {"solution": solution, "K": _unless_failed(modulus(solution.Z), solution.status)}


def on_matrices(
    X: Array, mask: Array, numbers: Numbers, status: Array, options: Options
) -> Representation:
    """Solve for the data themselves."""
    given = dict(X=X, mask=mask, numbers=numbers, status=status)
    grain, padded = padding.MEDIUM if numbers.model.may_pad else None, {"X": "mn", "mask": "n"}
    cropped = {"solution.Z": "nn", "solution.E": "mn", "K.V": "nn", "K.values": "n"}
    found = padding.call(
        _matrices, grain, padded, cropped, factorises=True, options=options, **given
    )
    sol, K = host.fetch((found["solution"], found["K"]))
    K = K._replace(V=K.V * mask[:, None], mask=None)
    return Representation(sol.Z, K, sol.E, sol.n_iter, sol.status, numbers, sol.history)


def outlier_scores(solved: Representation, basis: Basis | None, lengths: Array) -> Array:
    """Return |e_j| / |x_j| for samples of these lengths."""
    if basis is None or not solved.is_factored:
        return divide(length(solved.E, axis=0), lengths)
    energy = weighted_squares(basis.V, (basis.s * solved.E) ** 2)
    return divide(root(energy if basis.tail is None else energy + basis.tail), lengths)
