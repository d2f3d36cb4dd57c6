"""The samples as the solver sees them: scaled, without copies, and in several views."""
