"""What the wrapper adds to a training step: XLA compiles each kernel on its own."""

import json

import jax
import pytest

from tests.support import output_of, start_program

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(jax.__version_info__[:2] != (0, 10), reason="each XLA fuses in its own way"),
]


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
