"""From a `Problem` to a `StochasticProgram`: the process network, its rules in Pyomo, and presolve."""
