"""The simulator of clusters: an ordinary event loop, compiled by numba.

Read it in this order:

- `layout`: the arrays that hold one replication.
- `loop`: which event comes next.
- `jobs` and `servers`: one small function for each kind of event.
- `balancer`: where a job goes.
- `heap` and `ranking`: the two data structures.
- `compiling`: how numba is used.

Those are compiled. The rest is plain Python: `segments` turns a model into numbers, `replication`
owns the arrays of one run, and `process` and `path` turn many runs into estimates.
"""
