"""Cuts, and the verified projection onto their intersection."""
