from tests.support import Case

CASES = {"scsg": Case(options={"growth": 1.5})}
