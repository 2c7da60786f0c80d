"""Many instances through the loop: slots, their order, and devices."""
