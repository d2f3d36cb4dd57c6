"""The pickles in tests/samples name these functions, so they must stay where they are."""


def geman(s, c):
    return s / (s + c)


def ridge(A, mu):
    return A * mu / (mu + 2)
