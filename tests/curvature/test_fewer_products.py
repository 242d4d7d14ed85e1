"""What saves Hessian products: a kept Hessian, a kept basis, and the cost that sizes it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from gose_jax.compile.workload import Workload
from gose_jax.curvature.conjugate_gradients import Recurrence
from gose_jax.curvature.dense import Hessian
from gose_jax.curvature.finder import Guess
from gose_jax.trust_region.krylov import steihaug
from tests.support import with_spectrum

MATRIX = np.asarray(with_spectrum(np.linspace(1, 3, 6)))
UNITS = np.outer(*[np.logspace(-6, 6, 6)] * 2)
TWINS = np.array([1.0, -1, 0, 0, 0, 0])


def formed(matrix, guess):
    return Hessian.of(lambda v: (matrix @ v, abs(matrix @ v)), np.eye(6), 2e-16, guess=guess)


@pytest.mark.parametrize("units", [1, UNITS], ids=["even", "uneven"])
def test_a_guess_serves_only_if_a_product_bears_it_out(units):
    guess = Guess(units * MATRIX, np.float64(1e-3))
    assert formed(units * MATRIX * (1 + 1e-6), guess).products == 1
    for sign in (1, -1):  # equal weights would miss one of these
        twins = np.where(TWINS < 0, sign, TWINS)
        changed = units * (MATRIX - 2 * np.outer(twins, twins))
        found = formed(changed, guess)
        assert found.products == 1 + 7
        np.testing.assert_allclose(found.matrix, changed, rtol=1e-12)


def test_a_row_that_was_held_refutes_a_guess_however_small_it_is():
    matrix = np.diag([1, 1, 1, 1, 1, -1e-30])
    assert formed(matrix, Guess(matrix.clip(0), np.float64(1e-3))).matrix[5, 5] == -1e-30


def test_one_hessian_serves_the_last_steps_and_the_certificate():
    matrix = np.asarray(with_spectrum(np.linspace(1, 3, 20)))
    result = gose.minimize(lambda x: x @ matrix @ x / 2 + jnp.sum(jnp.exp(x)), np.ones(20))
    least = np.linalg.eigvalsh(matrix + np.diag(np.exp(result.params)))[0]
    assert result.success and result.counts.hvps - (20 + 1) < 2 * 20  # beside that of the start
    assert result.min_curvature == pytest.approx(least, rel=1e-5)


def test_a_costly_product_buys_a_basis_that_saves_products():
    """A few large eigenvalues, as a network has, which rounding brings back again and again."""
    spectrum = np.append(np.geomspace(1, 1e8, 40), np.linspace(0.1, 1, 960))
    b = np.full(1000, 1000**-0.5)
    cheap, costly = (
        steihaug(lambda p: spectrum * p, b, np.float64(1e9), lambda s: s.cg.square > 1e-20, work).cg
        for work in (1e3, 1e6)
    )
    assert cheap.basis is None and costly.products < cheap.products / 5
    np.testing.assert_allclose(costly.solution, b / spectrum, atol=1e-8)


@pytest.mark.parametrize("size", [10**3, 10**4, 10**6])
def test_a_basis_stays_small_whatever_a_product_costs(size):
    basis = Recurrence.start(np.full(size, size**-0.5), workload=1e12).basis
    assert basis is None or basis.nbytes < 25e6


def test_the_workload_counts_products_and_trips_and_admits_what_it_cannot_know():
    def of(fun):
        return Workload.of(jax.make_jaxpr(fun)(np.ones((1000, 1000))))

    once = of(lambda a: a @ a)
    assert once.numbers == pytest.approx(1000**3 / 16, rel=0.05) and not once.is_opaque
    assert of(lambda a: jax.lax.fori_loop(0, 7, lambda _, b: b @ b, a)).numbers >= 7 * once.numbers
    assert of(lambda a: jax.lax.while_loop(lambda b: b.sum() > 1, jnp.sin, a)).is_opaque
    assert of(lambda a: jax.debug.print("{}", a.sum())).is_opaque
