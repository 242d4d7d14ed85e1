"""Curvature finders: a direction, a certificate, or "don't know"."""
