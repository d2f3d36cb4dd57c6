"""Labelling samples that got no graph: those beyond the landmarks, and new ones."""
