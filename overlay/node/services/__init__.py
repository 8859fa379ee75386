"""What merely uses routing: requests, the store, watches, discovery, topics and privacy."""
