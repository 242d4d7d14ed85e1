"""Seeded families of ordinary problems, solved with no options and judged independently."""
