"""How programs are traced, batched, compiled and kept."""
