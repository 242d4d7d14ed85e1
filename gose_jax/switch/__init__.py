"""The region switch, for all three settings and for the optax transform."""

from gose_jax.switch.report import FORMAT_VERSION, Report, Stream
from gose_jax.switch.search import NO_LIMIT, Search, default_finder
from gose_jax.switch.switch import Outcome, Switch, checked_parts
from gose_jax.switch.tolerances import DELTA, Scale, Thresholds, Tolerances

__all__ = [
    "DELTA",
    "FORMAT_VERSION",
    "NO_LIMIT",
    "Outcome",
    "Report",
    "Scale",
    "Search",
    "Stream",
    "Switch",
    "Thresholds",
    "Tolerances",
    "checked_parts",
    "default_finder",
]
