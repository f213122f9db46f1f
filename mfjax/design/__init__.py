"""Choosing parameters. The modules follow the method, from the outside in:

- `optimize`, `trade_off`: the verbs.
- `formulation`: the objective and the constraints, in standard form; `stand_ins` for what may
  be infinite, and `cost` for prices.
- `robust`: one design for many `scenarios`, by searches that hold a few.
- `scaling`: the variables, in coordinates that no unit changes.
- `branch_and_bound`: whole numbers, by many continuous searches.
- `feasibility`: whether a limit can be met at all, and what that would take.
- `multistart`: a continuous search from several starts, and its verdict.
- `phase_one`: a start that has an equilibrium.
- `line_search`: one compiled descent, along each `step_direction` that optax gives.
- `augmented_lagrangian`: the function that it minimises, and the optimality conditions.
- `folds`: whether the search has come to one, or jumped across.
- `result`, `diagnosis`: what is reported, and why it is not optimal.
"""
