"""What users bring and keep: tables to read, and datasets to write."""
