"""The first call is nearly all compiling, and XLA compiles each kernel on its own."""

import json

import jax
import pytest

from tests.support import output_of, start_program

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="each XLA fuses in its own way"),
]


@pytest.mark.parametrize("size", [15, 120, 240, 640, 3000])
def test_a_solve_has_few_more_kernels_than_optax_lbfgs(size):
    ours, theirs = json.loads(output_of(start_program("kernels", size, plain=True)))
    assert 50 < theirs < ours <= 2.5 * theirs


@pytest.mark.parametrize(
    ("model", "measure", "most"),
    [("transformer", "kernels", 6), ("perceptron", "scratch", 7), ("deep", "scratch", 7)],
)
def test_the_wrapper_stays_light(model, measure, most):
    assert (
        1
        < json.loads(output_of(start_program("wrapper_kernels", model, plain=True)))[measure]
        <= most
    )
