"""Exact exchange: its kernel, two ways to apply it, and its compression. Private."""
