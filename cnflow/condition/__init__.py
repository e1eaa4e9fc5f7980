"""Features against time, from cycles or windows, and the drift in them."""
