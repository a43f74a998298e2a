"""Any methods in any scenarios: the simulation, its metrics, its key, and `compare`."""
