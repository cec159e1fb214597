"""What can be worked out from life tables, and the ways to reshape them."""
