"""The proxes of the rank surrogates and of the error norms."""
