"""The space ℓ_p for p other than 2. Its domain and families stand in for the Hilbert ones."""
