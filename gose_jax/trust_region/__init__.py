"""What the default does once the descent has slowed: a scaled trust-region Newton method.

`newton` is the loop, and `inert` asks the loss about what the model cannot see. Negative curvature
is left to the switch. See docs/method.md.
"""
