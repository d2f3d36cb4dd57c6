"""The stages from X to its representation, and the plan that they follow."""
