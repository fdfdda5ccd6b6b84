"""`check`: gather facts about the cluster, then judge them by a table of rules."""
