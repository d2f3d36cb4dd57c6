"""Speed and memory. Every ratio compares two measurements from the same run."""
