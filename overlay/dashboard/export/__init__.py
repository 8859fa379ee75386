"""A network as a file: a picture of the disc, or a map."""
