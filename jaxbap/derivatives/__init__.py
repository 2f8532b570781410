"""The implicit derivative of a solution, whichever solver found it."""
