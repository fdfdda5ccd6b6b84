"""Where the state is kept, and how one config server comes to lead."""
