"""What all simulators share, and the jump process of any population model."""
