"""Descents: where next, while the gradient is large."""
