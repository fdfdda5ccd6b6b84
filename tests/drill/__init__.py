"""`make drill`: random faults, migrations and promotions under load, and an audit of each write."""
