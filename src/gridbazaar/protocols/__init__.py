"""What agents say to each other. No sockets, clock or threads."""
