"""Hock and Schittkowski's problem 71. The pickled `Problem` refers to these functions by name."""


def objective(x, p):
    return x[0] * x[3] * x[:3].sum() + x[2]


def sphere(x, p):
    return {"radius": x @ x - p[1]}


def volume(x, p):
    return p[0] - x.prod()
