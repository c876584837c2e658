"""Exact exchange with pair densities fitted by ISDF."""
