"""What numbers and wall clocks mean as times, and how a time axis is put in order."""
