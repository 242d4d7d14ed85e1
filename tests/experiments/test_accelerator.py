"""The command for a GPU is kept ready by running it on a CPU."""

import subprocess
import sys

import pytest

from experiments.accelerator.verdicts import CHECKS
from tests.support import ROOT


@pytest.mark.slow
def test_every_verdict_is_right_and_every_timing_runs():
    command = [sys.executable, "-m", "experiments.accelerator", "--small"]
    ran = subprocess.run(command, cwd=ROOT, capture_output=True, text=True, timeout=1500)
    assert ran.returncode == 0, ran.stdout + ran.stderr
    assert ran.stdout.count("| right |") == len(CHECKS)
    assert ran.stdout.count("100% certified") == 2
