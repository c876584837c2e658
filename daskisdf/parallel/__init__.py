"""Graphs, layouts, distributed algebra and cluster start-up. Private."""
