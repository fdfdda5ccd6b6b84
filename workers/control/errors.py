"""Why the config server did not do something."""


class Refused(Exception):
    """The message is for the operator, and names the cause."""


class NotLeading(Refused):
    """Only the leader may act, and this config server is not it, or no longer."""
