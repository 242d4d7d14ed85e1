"""What the default does once the descent has slowed: a scaled trust-region Newton method.

`newton` is the loop, and `inert` asks the loss about what the model cannot see. Negative curvature
is left to the switch. All but `adapter` runs on NumPy and on JAX alike. See docs/method.md.
"""
