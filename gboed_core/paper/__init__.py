"""The paper's study: its scenarios and methods, the run store, and its tables and figures."""
