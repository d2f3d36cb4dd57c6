"""The automatic rule: it proposes graphs, cuts them, and judges the partitions."""
