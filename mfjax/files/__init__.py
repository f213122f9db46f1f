"""What users bring and keep: tables and logs to read, model files, and datasets."""
