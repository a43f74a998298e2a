"""From runs to tables, claims and figures."""
