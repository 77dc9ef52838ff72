from tests.support import Case

CASES = {"safe_sampling_sgd": Case(tol=1e-3)}
