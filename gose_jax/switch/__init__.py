"""The region switch, written once for all three settings and for the optax transform."""

from gose_jax.switch.reasons import Reason
from gose_jax.switch.report import FORMAT_VERSION, Report
from gose_jax.switch.switch import NO_LIMIT, Switch, checked_parts
from gose_jax.switch.tolerances import DELTA, Thresholds, Tolerances

__all__ = [
    "DELTA",
    "FORMAT_VERSION",
    "NO_LIMIT",
    "Reason",
    "Report",
    "Switch",
    "Thresholds",
    "Tolerances",
    "checked_parts",
]
