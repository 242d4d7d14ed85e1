"""Compiling is nearly all the time of the tests and the examples, and this takes 70 % off it."""

import os

import jax


def use_the_quicker_code_generator():
    """In this process and those that it starts. XLA aborts on a flag that it does not know."""
    if jax.__version_info__[:2] == (0, 10):
        flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
        os.environ.setdefault("XLA_FLAGS", flags)


def optimise(wanted):
    """Whether LLVM optimises each kernel, in this process and those that it starts."""
    jax.config.update("jax_disable_most_optimizations", not wanted)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(not wanted)
