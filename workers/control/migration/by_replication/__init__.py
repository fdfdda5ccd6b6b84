"""Moving slots to an empty target by making it a replica of their source for a while."""
