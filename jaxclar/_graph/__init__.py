"""From Z to labels: the affinity, its leading eigenvectors, and k-means."""
