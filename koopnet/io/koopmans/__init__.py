"""Runs of kcp.x and of the ``koopmans`` workflow, and inputs for more of them."""
