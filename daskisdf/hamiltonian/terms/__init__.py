"""One module for each term of the energy. Private."""
