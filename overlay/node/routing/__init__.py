"""What routes: links and their table, failure detection, forwarding, and the topologies."""
