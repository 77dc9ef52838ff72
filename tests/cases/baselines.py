from tests.support import Case

CASES = {"sgd": Case(tol=1e-3)}
