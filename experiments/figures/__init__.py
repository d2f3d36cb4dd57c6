"""Figures and typeset tables."""
