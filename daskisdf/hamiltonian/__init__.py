"""The Kohn-Sham Hamiltonian and its terms. Private."""
