"""The automatic rule: propose graphs from several views of the data, cut each, and combine."""
