"""The paper's server farms: their policies, moves, equations and response times."""
