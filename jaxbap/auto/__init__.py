"""What `Auto` chooses among, and the table by which it chooses."""
