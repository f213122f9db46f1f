"""From logs to a cluster: estimates, their intervals, and where the logs depart from the model."""
