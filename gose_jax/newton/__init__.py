"""Newton steps, which finish what a descent leaves, whatever the units of the problem."""
