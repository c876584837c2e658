"""Energy, forces and stress of many frames, each a whole calculation of its own."""
