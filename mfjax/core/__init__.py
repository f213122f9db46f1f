"""What every subject shares: models, parameters, units, shapes, results, statuses and errors."""
