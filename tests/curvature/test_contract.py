"""ApproxNC's contract, for every finder with no arguments, against known spectra."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import gose_jax as gose
from experiments.calibration import FINDERS, Spectrum, search_many
from gose_jax import Status
from tests.support import (
    centred_rows,
    first_order_only,
    keys,
    noise,
    noisy_well,
    quadratic,
    well,
    with_spectrum,
)

EPS_H, DELTA, TRIALS = 1e-3, 0.05, 200


@pytest.mark.parametrize("name", FINDERS)
@pytest.mark.optimised
def test_contract(name):
    def search(lowest, crowd):
        spectrum = Spectrum("test", np.concatenate([[lowest], crowd]), "rotated")
        found = search_many(name, spectrum, EPS_H, DELTA, TRIALS)
        assert np.linalg.eigvalsh(spectrum.hessian())[0] == pytest.approx(lowest, abs=1e-12)
        assert (found.curvature[found.status == Status.SADDLE] <= -EPS_H / 2).all()
        return found.status

    for crowd in (np.linspace(-0.45, 3, 11), np.linspace(1, 8, 11)):
        hidden = search(-1.01, crowd)
        assert (hidden == Status.CERTIFIED).mean() <= DELTA
        assert (hidden == Status.SADDLE).mean() >= 0.9
        assert (search(0.0, np.abs(crowd)) == Status.CERTIFIED).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_the_neon2_finders_need_no_second_derivative():
    def loss(p, rows):
        return noisy_well(first_order_only(p), rows)

    x0 = jnp.zeros(2)
    for result in (
        gose.minimize(lambda p: well(first_order_only(p)), x0, curvature=gose.neon2()),
        gose.minimize_finite_sum(loss, x0, centred_rows(32), curvature=gose.neon2_svrg()),
        gose.minimize_stochastic(loss, x0, noise, curvature=gose.neon2_online(), eps=0.05),
    ):
        assert result.success and result.counts.hvps == 0
        np.testing.assert_allclose(np.abs(result.params), [0, 1], atol=0.025)


def statuses(fun, x, *args, **options):
    return jax.vmap(lambda key: gose.certify(fun, x, args=args, key=key, **options).status)(
        keys(200)
    )


@pytest.mark.slow
def test_neon2_recovers_from_too_small_a_bound():
    def judge(lowest):
        hessian = with_spectrum(np.array([lowest, 1, 5, 100]))
        return statuses(quadratic, jnp.zeros(4), hessian, curvature=gose.neon2(L=1), eps_h=0.1)

    assert (judge(0.0) == Status.CERTIFIED).all() and (judge(-0.2) == Status.SADDLE).all()


@pytest.mark.parametrize(
    "curvature", [gose.lanczos(max_products=2000), gose.neon2(max_products=2000)]
)
@pytest.mark.slow
def test_rounding_that_hides_the_spectrum_is_never_certified(curvature, float32):
    def cancelling(x, big, small):
        return quadratic(x, big + small) - quadratic(x, big)

    def half_precision(x, hessian):
        return quadratic(x.astype(jnp.bfloat16), hessian.astype(jnp.bfloat16)).astype(jnp.float32)

    big = np.float32(with_spectrum(np.linspace(1e6, 2e6, 20), seed=1))
    small = np.float32(with_spectrum(np.append(-0.5, np.linspace(0.1, 1, 19))))
    stiff = jnp.asarray(with_spectrum(np.append(-1, np.linspace(1, 100, 19)))).astype(jnp.bfloat16)
    assert np.linalg.eigvalsh(np.float64(big + small) - big)[0] < -0.1
    assert np.linalg.eigvalsh(np.float64(stiff))[0] < -0.1
    options = {"curvature": curvature, "eps_h": 0.1}
    assert (statuses(cancelling, jnp.zeros(20), big, small, **options) != Status.CERTIFIED).all()
    assert (statuses(half_precision, jnp.zeros(20), stiff, **options) != Status.CERTIFIED).all()


def test_rounding_does_not_wreck_the_basis(float32):
    stiff = Spectrum("test", np.append(0, np.logspace(0, 12, 29)), "axes")
    assert (search_many("lanczos", stiff, EPS_H, DELTA, TRIALS).status == Status.CERTIFIED).all()


def test_a_badly_scaled_hessian_is_balanced():
    scales = np.logspace(0, 10, 6)

    def judge(lowest):
        hessian = scales[:, None] * with_spectrum(np.array([lowest, 1, 1, 2, 2, 3])) * scales
        return statuses(quadratic, jnp.zeros(6), hessian, eps_h=1e-3)

    assert (judge(0.1) == Status.CERTIFIED).all() and (judge(-0.1) == Status.SADDLE).all()


@pytest.mark.slow
def test_a_search_holds_a_fixed_number_of_vectors():
    def vectors(max_products):
        finder = gose.lanczos(max_products=max_products)
        judge = jax.jit(
            lambda x: gose.certify(lambda x: jnp.sum(x**4), x, eps=1e-6, curvature=finder)
        )
        return judge.lower(jnp.zeros(10**5)).compile().memory_analysis().temp_size_in_bytes / 8e5

    assert vectors(100) == pytest.approx(vectors(10**6), abs=0.1) and vectors(100) < 20


@pytest.mark.slow
def test_a_difference_of_gradients_sees_a_saddle_far_from_the_origin(float32):
    def ripple(x, centre):
        return (x - centre) ** 2 / 2 + 2 * jnp.cos(x - centre)

    for centre in (1e3, 1e4):
        for finder in (gose.neon2(), gose.neon2(probe=1e-5)):
            result = gose.certify(ripple, centre, args=(centre,), curvature=finder)
            assert result.status == Status.SADDLE
