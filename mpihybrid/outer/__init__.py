"""The outer set C_n, and all that tightens it within an iteration."""
