"""Send the same generated pipelines to the proxy and to one plain server, and compare.

`catalogue` lists the commands as data, `generator` expands them, `normalise` hides what may differ.
"""
