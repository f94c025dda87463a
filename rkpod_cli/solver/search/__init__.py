"""The search above the descent: over starts and λ."""
