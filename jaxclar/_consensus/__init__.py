"""The automatic rule, which is a consensus of the cuts of several graphs. Start at `rule.py`."""
