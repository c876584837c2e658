"""Moved to `daskisdf.jobs.request`."""

from daskisdf.jobs.request import Request, read_input, request_of, structure_options

__all__ = ["Request", "read_input", "request_of", "structure_options"]
