"""Many designs at once: where they come from, how they are solved, and where they go."""
