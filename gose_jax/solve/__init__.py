"""Running the switch to an end: `minimize*`, `certify` and `Solver`."""
