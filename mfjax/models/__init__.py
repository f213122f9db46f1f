"""What a system is: parameters, policies, vector fields and measures."""
