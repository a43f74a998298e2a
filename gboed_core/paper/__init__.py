"""The paper's study: its true worlds, its jobs and its published values."""
