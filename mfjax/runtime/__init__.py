"""How programs are traced, batched, compiled and kept; and all that rests on XLA's internals."""
