"""Functions that the pickles in tests/samples name, so they must keep their names and their place."""


def geman(s, c):
    return s / (s + c)


def ridge(A, mu):
    return A * mu / (mu + 2)
