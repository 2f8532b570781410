"""Linear algebra on a problem's structure, which Newton steps and derivatives share."""
