from . import scan

NAMES = ("auto", "native", "scan", "parallel")


def solver(name, problem):
    return scan.solve
