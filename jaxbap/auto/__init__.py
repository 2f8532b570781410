"""What `Auto` chooses among, and the costs by which it chooses."""
