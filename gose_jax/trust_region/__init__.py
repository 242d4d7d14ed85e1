"""What the default does once the descent has slowed: a scaled trust-region Newton method.

`newton` is the loop, and `inert` asks the loss what the model cannot see. See docs/method.md.
"""
