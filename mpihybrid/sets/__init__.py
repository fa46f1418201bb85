"""Convex sets, each written once, to serve as a domain or as a member."""
