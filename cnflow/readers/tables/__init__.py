"""What all tabular formats share: finding the layout, the header, numbers, times and tags."""
